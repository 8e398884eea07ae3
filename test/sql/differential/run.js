// Plays a scenario on SprintDB, and checks each of its statements against plain SQLite.

import { rmSync } from 'node:fs';
import { inspect } from 'node:util';
import { temporaryFolder } from '../../support/temporary-folder.js';
import { Comparison, describeDifference } from './comparison.js';
import { commitsOrphan, dumpOf, insertionOf, Oracle, sameLines, tablesChangedBy, valuesOf } from './oracle.js';
import { answerOfCall, procedures } from './procedure.js';
import { placementOf, placementsOf } from './schemas.js';

/**
 * Gives the tally, with its `failures`. The run goes on after a wrong answer, and ends at any other failure.
 * Only a run `onDisk` restarts. `tamper` may spoil an answer, to show that this would be seen.
 */
export async function play(scenario, way, { onDisk = false, tamper = (answer) => answer } = {}) {
  const run = new Run(scenario, way, onDisk ? temporaryFolder() : ':memory:', tamper);
  try {
    await run.start();
    for (const step of scenario.steps) await run.take(step);
  } catch (error) {
    run.tally.failures.push({ message: `after ${run.tally.statements} statements: ${error.message}` });
  } finally {
    await run.close();
  }
  return run.tally;
}

/** The script that creates the tables with the rows of a snapshot, if any, and does not yet place them. */
export function scriptOf({ definitions, all, triggers }, snapshot) {
  const rows = snapshot ? all.map((table) => insertionOf(table, snapshot[table.name])).filter(Boolean) : [];
  const lines = (statements) => statements.map((sql) => `${sql};`);
  const loading = rows.length > 0 ? ['PRAGMA foreign_keys = OFF;', ...rows, 'PRAGMA foreign_keys = ON;'] : [];
  return [...lines(definitions), ...loading, ...lines(triggers)].join('\n');
}

class Run {
  tally = { statements: 0, leftOpen: 0, restarts: 0, refusals: [], failures: [] };
  #scenario;
  #schema;
  #way;
  #folder;
  #tamper;
  #db;
  #oracle;
  #snapshot;
  #placed = false;
  /** The open transaction, with the states to go back to: each is a snapshot and its schema. */
  #open;

  constructor(scenario, way, folder, tamper) {
    this.#scenario = scenario;
    this.#schema = scenario.schema;
    this.#way = way;
    this.#folder = folder;
    this.#tamper = tamper;
    this.#oracle = new Oracle(this.#schema);
    this.#snapshot = scenario.snapshot ?? Object.fromEntries(this.#schema.all.map(({ name }) => [name, []]));
  }

  async start() {
    this.#db = await this.#way.open(this.#folder, { shards: this.#scenario.shards, procedures });
    await this.#db.exec(
      `${scriptOf(this.#schema, this.#snapshot)} CREATE TABLE probe (k); PARTITION TABLE probe ON (k)`,
    );
  }

  take(step) {
    switch (step.type) {
      case 'statement':
        return this.#check(step);
      case 'begin':
        return this.#begin();
      case 'savepoint':
        return this.#savepoint();
      case 'commit':
      case 'rollback':
        return this.#end(step.type === 'commit');
      case 'restart':
        return this.#restart();
      case 'place':
        return this.#place(placementsOf(this.#schema));
      case 'replicate':
      case 'unpartition':
        return this.#placeAndBack(step.type.toUpperCase());
      case 'move':
        return this.#move(step);
      case 'index':
        return this.#createIndex(step.index);
      case 'dropIndex':
        return this.#dropIndex(step);
      case 'rename':
        return this.#rename(step);
      case 'renameColumn':
        return this.#renameColumn(step);
      case 'audit':
        return this.#audit();
      default:
        throw new Error(`There is no step "${step.type}"`);
    }
  }

  async close() {
    this.#oracle.close();
    await this.#db?.close();
    if (this.#folder !== ':memory:') rmSync(this.#folder, { recursive: true });
  }

  async #begin() {
    const { violations } = this.#oracle.load(this.#snapshot);
    this.#open = { tx: await this.#db.begin(), start: this.#state, violations, history: [] };
  }

  /** Sets a savepoint, or goes back to the one that is set. A statement may have ended the transaction. */
  async #savepoint() {
    const open = this.#open;
    if (open === undefined) return;
    const sql = open.saved ? 'ROLLBACK TO here' : 'SAVEPOINT here';
    await open.tx.query(sql);
    open.history.push({ sql, params: [] });
    if (open.saved) await this.#expect(open.saved, 'after a rollback to a savepoint');
    open.saved = this.#state;
  }

  async #end(commits) {
    const open = this.#open;
    if (open === undefined) return;
    this.#open = undefined;
    const oracle = this.#oracle.load(this.#snapshot);
    const violated = commits && oracle.deferredViolations > 0;
    const error = await (commits ? open.tx.commit() : open.tx.rollback()).then(
      () => undefined,
      (failure) => failure,
    );
    // Where earlier statements have left orphans behind, only SQLite's own count can tell.
    const isRight = () => {
      if (error) return error.code === 'SQLITE_CONSTRAINT_FOREIGNKEY' && (violated || open.violations > 0);
      return !violated || open.violations > 0 || commitsOrphan(open.start, open.history);
    };
    if (!isRight()) {
      const history = open.history.map(({ sql }) => sql).join(';\n');
      throw new Error(`the commit gave ${error?.message}, with ${oracle.violations} violations, after\n${history}`);
    }
    await this.#expect(commits && !error ? this.#state : open.start, 'after a transaction');
  }

  async #restart() {
    if (this.#folder === ':memory:') return;
    await this.#db.close();
    this.#db = await this.#way.open(this.#folder, { shards: this.#scenario.shards, procedures });
    this.tally.restarts++;
    await this.#expect(this.#state, 'after a restart');
  }

  /** Takes all the rows through another placement, and back. */
  async #placeAndBack(verb) {
    const places = Object.entries(this.#schema.places);
    await this.#place(places.map(([name]) => `${verb} TABLE ${name}`));
    await this.#place(places.map(([name, place]) => placementOf(name, place)));
    await this.#audit();
  }

  async #move({ name, place }) {
    this.#adopt({ ...this.#schema, places: { ...this.#schema.places, [name]: place } });
    await this.#place([placementOf(name, place)]);
    await this.#checkIntegrity();
  }

  /** Across shards, the message of a duplicate goes on to name its value. */
  async #createIndex({ sql }) {
    const expected = this.#oracle.load(this.#snapshot).errorOf(sql);
    const { error } = await this.#ask({ sql });
    if (expected ? !error?.startsWith(expected) : error) throw new Error(`${sql} gave ${error}, not ${expected}`);
    if (!error) this.#adopt({ ...this.#schema, definitions: [...this.#schema.definitions, sql] });
    await this.#checkIntegrity();
  }

  async #dropIndex({ name }) {
    await this.#query(`DROP INDEX IF EXISTS ${name}`);
    const definitions = this.#schema.definitions.filter((sql) => !sql.startsWith(`CREATE UNIQUE INDEX ${name} `));
    this.#adopt({ ...this.#schema, definitions });
  }

  /** Gives a table another name in SprintDB alone, or its first one back. The run translates between the two. */
  async #rename({ name }) {
    const { renamed } = this.#schema;
    const back = renamed.includes(name);
    const names = [name, `renamed_${name}`];
    await this.#target.query(`ALTER TABLE ${(back ? names.reverse() : names).join(' RENAME TO ')}`);
    this.#adopt({ ...this.#schema, renamed: back ? renamed.filter((each) => each !== name) : [...renamed, name] });
  }

  async #renameColumn({ name, column }) {
    await this.#query(`ALTER TABLE ${name} RENAME ${column} TO other`);
    await this.#checkIntegrity();
    await this.#query(`ALTER TABLE ${name} RENAME other TO ${column}`);
  }

  #adopt(schema) {
    const isSame = schema.definitions === this.#schema.definitions;
    this.#schema = schema;
    if (isSame) return;
    this.#oracle.close();
    this.#oracle = new Oracle(schema);
  }

  /** Every index fits its table, and the orphans are those that SQLite finds among the same rows. */
  async #checkIntegrity() {
    const complaints = await this.#lines('PRAGMA integrity_check');
    if (!sameLines(complaints, ['ok'])) throw new Error(`the integrity check says ${complaints.join('; ')}`);
    const { rows } = await this.#query('PRAGMA foreign_key_check');
    const found = rows.map((row) => withFirstNames(String(row))).sort();
    const { orphans } = this.#oracle.load(this.#snapshot);
    if (!sameLines(found, orphans)) throw new Error(`the orphans are ${inspect(found)}, not ${inspect(orphans)}`);
  }

  async #place(statements) {
    await this.#db.exec(this.#translate(statements.join(';')));
    this.#placed = true;
    await this.#expect(this.#state, 'after a change of placements');
  }

  /** No table has changed unseen, each shard has every replicated row, and each partitioned row is with its key. */
  async #audit() {
    await this.#expect(this.#state, 'in an audit');
    await this.#checkIntegrity();
    for (const table of this.#schema.all) {
      const { names, sql } = dumpOf(table);
      const rows = this.#snapshot[table.name];
      const { placement, key: column } = this.#schema.places[table.name];
      const visits = placement === 'replicated' ? this.#scenario.shards : 0;
      for (let shard = 0; shard < visits; shard++) {
        const found = await this.#lines(`${sql} WHERE NOT EXISTS (SELECT 1 FROM probe WHERE probe.k = ${shard})`);
        if (!sameLines(found, rows))
          throw new Error(`shard ${shard} has other rows of ${table.name}: ${inspect(found)}`);
      }
      // The reference executor looks for a key on every shard, so it would find a row on the wrong one too.
      if (placement !== 'partitioned' || this.#way.enabled?.length === 0) continue;
      for (const key of new Set(rows.map((row) => valuesOf(row)[names.indexOf(column)]))) {
        const found = await this.#lines(`${sql} WHERE ${column} IS ${key} AND quote(${column}) = quote(${key})`);
        if (found.length === 0) throw new Error(`the key ${key} of ${table.name} is not on its shard`);
      }
    }
  }

  async #check(statement) {
    this.tally.statements++;
    const [open, before] = [this.#open, this.#snapshot];
    const answer = this.#tamper(await this.#ask(statement));
    const rolledBack = open !== undefined && answer.error !== undefined && (await this.#hasEnded());
    if (!statement.reads) open?.history.push(statement);
    const snapshot = statement.reads || rolledBack ? undefined : await this.#dump(tablesChangedBy(statement));
    const ours = { ...answer, rolledBack, snapshot };

    if (answer.error?.startsWith('UNSUPPORTED')) {
      if (!statement.mayBeRefused?.test(answer.error)) this.tally.refusals.push({ statement, error: answer.error });
      return this.#expect(rolledBack ? open.start : this.#state, `after the refusal of ${statement.sql}`);
    }
    const expected = this.#oracle.load(before).run(statement, open !== undefined);
    // Only the shards' partial sums are exact. The client's sum of gathered rows can overflow as SQLite's does.
    const sumsExactly = this.#way.enabled?.includes('partial-aggregates') ?? true;
    const compared = sumsExactly ? statement : { ...statement, mustNotFail: false };
    const comparison = new Comparison(this.#schema, before, compared, open !== undefined);
    if (!comparison.agree(ours, expected)) {
      if (comparison.isLeftOpen(ours, expected, this.#oracle)) this.tally.leftOpen++;
      else await this.#fail(statement, describeDifference(ours, expected), open !== undefined);
    }
    if (rolledBack) await this.#expect(open.start, 'after a statement rolled back');
    else if (snapshot) this.#snapshot = snapshot;
  }

  /** Records a wrong answer, with a scenario that has that statement alone. */
  async #fail(statement, difference, inTransaction) {
    const { sql, params, number, kind } = statement;
    const explain = () =>
      this.#query(`EXPLAIN ${sql}`, params).then(
        ({ rows }) => rows.map((row) => `  ${row.join(' | ')}`).join('\n'),
        String,
      );
    const plan = statement.body ? `  in a procedure with the key ${statement.key}` : await explain();
    const steps = [this.#placed && { type: 'place' }, inTransaction && { type: 'begin' }, statement].filter(Boolean);
    this.tally.failures.push({
      statement,
      alone: { ...this.#scenario, schema: { ...this.#schema, renamed: [] }, snapshot: this.#snapshot, steps },
      message: `statement ${number} (${kind}${inTransaction ? ', in a transaction' : ''}):\n${sql}; -- ${inspect(params)}\n${difference}\n${plan}`,
    });
  }

  async #ask({ sql, params, body, key }) {
    try {
      if (body === undefined) return await this.#query(sql, params, this.#schema.isServed ? 'serve' : 'query');
      const args = { key, params, body: body.map((each) => this.#translate(each)) };
      const outcomes = await this.#target.call('catching', args);
      return answerOfCall(outcomes.map(([outcome]) => [withFirstNames(outcome)]));
    } catch (error) {
      return { error: error.name === 'SprintError' ? `${error.code}: ${withFirstNames(error.message)}` : error.stack };
    }
  }

  /** Whether a failed statement has taken the open transaction with it. */
  async #hasEnded() {
    if (await this.#query('SELECT count(*) FROM probe').catch(() => false)) return false;
    await this.#open.tx.rollback();
    this.#open = undefined;
    return true;
  }

  async #expect({ snapshot, schema }, when) {
    this.#adopt(schema);
    const found = await this.#dump(this.#schema.all);
    const wrong = Object.keys(snapshot).find((name) => !sameLines(found[name], snapshot[name]));
    if (wrong)
      throw new Error(`${wrong} has other rows ${when}: ${inspect(found[wrong])}, not ${inspect(snapshot[wrong])}`);
    this.#snapshot = snapshot;
  }

  /** The present snapshot, with these tables read anew. */
  async #dump(tables) {
    const snapshot = { ...this.#snapshot };
    for (const table of tables) snapshot[table.name] = await this.#lines(dumpOf(table).sql);
    return snapshot;
  }

  async #lines(sql) {
    return (await this.#query(sql)).rows.map(([line]) => line).sort();
  }

  async #query(sql, params, method = 'query') {
    const result = await this.#target[method](this.#translate(sql), params, { rowMode: 'array' });
    return { ...result, columns: result.columns.map(withFirstNames) };
  }

  #translate(sql) {
    const { renamed } = this.#schema;
    return renamed.length === 0 ? sql : sql.replace(new RegExp(`\\b(${renamed.join('|')})\\b`, 'g'), 'renamed_$1');
  }

  get #target() {
    return this.#open?.tx ?? this.#db;
  }

  get #state() {
    return { snapshot: this.#snapshot, schema: this.#schema };
  }
}

function withFirstNames(text) {
  return text.replaceAll('renamed_', '');
}
