// Runs one seed: a random schema and its statements on SprintDB, each checked against plain SQLite.
//
// SQL leaves some answers open: which of two equal values stands for a group, or which row an UPDATE meets
// first. A difference is excused only if SQLite itself answers otherwise once its rows or indexes are shuffled.

import { rmSync } from 'node:fs';
import { inspect, isDeepStrictEqual } from 'node:util';
import { open } from '#src/client/index.js';
import { SimulatedRandom } from '../../support/simulated-random.js';
import { temporaryFolder } from '../../support/temporary-folder.js';
import { dumpOf, Oracle, shuffledCopy } from './oracle.js';
import { placementOf, randomSchema } from './schemas.js';
import { Statements } from './statements.js';

export const SHARD_COUNTS = [1, 2, 5];
const SHUFFLES = 60;

/** Gives the tally. Throws at the first difference. `tamper` may spoil an answer, to show that this would be seen. */
export async function runSeed(
  seed,
  { statements = 250, restarts = true, verbose = false, tamper = (answer) => answer } = {},
) {
  const run = new Run(seed, restarts, tamper);
  try {
    await run.play(statements);
    return run.tally;
  } catch (error) {
    throw new Error(`Seed ${seed}, ${run.shards} shards: ${error.message}${verbose ? `\n${run.describe()}` : ''}`, {
      cause: error,
    });
  } finally {
    await run.close();
  }
}

class Run {
  tally = { statements: 0, refused: 0, leftOpen: 0, restarts: 0, refusals: [] };
  #random;
  #schema;
  #folder;
  #tamper;
  #db;
  #snapshot;
  #reader;
  /** The open transaction, with the snapshots to go back to. */
  #open;

  constructor(seed, restarts, tamper) {
    this.#random = new SimulatedRandom(seed, 'differential');
    this.#schema = randomSchema(this.#random);
    this.shards = SHARD_COUNTS[seed % SHARD_COUNTS.length];
    this.#folder = restarts ? temporaryFolder() : ':memory:';
    this.#tamper = tamper;
    this.#snapshot = Object.fromEntries(this.#schema.all.map(({ name }) => [name, []]));
  }

  async play(count) {
    const random = this.#random;
    const { definitions, triggers, placements } = this.#schema;
    const placedAt = random.chance(0.5) ? 0 : 30;
    this.#db = await open(this.#folder, { shards: this.shards });
    await this.#db.exec(
      [...definitions, ...triggers, 'CREATE TABLE probe (k)', 'PARTITION TABLE probe ON (k)'].join(';'),
    );
    for (let index = 0; index < count; index++) {
      if (index === placedAt) await this.#place(placements);
      if (index > 30) await this.#interlude();
      await this.#check(Statements.next(random, this.#schema, index < 30 ? 'insert' : undefined));
    }
    await this.#end(true);
    await this.#checkHomes();
  }

  describe() {
    const { definitions, triggers, placements } = this.#schema;
    const rows = this.#schema.all
      .filter(({ name }) => this.#snapshot[name].length > 0)
      .map(
        (table) =>
          `INSERT INTO ${table.name} (${dumpOf(table).names}) VALUES (${this.#snapshot[table.name].join('), (')})`,
      );
    return [...definitions, ...rows, ...triggers, ...placements, ''].join(';\n');
  }

  async close() {
    this.#reader?.oracle.close();
    await this.#db?.close();
    if (this.#folder !== ':memory:') rmSync(this.#folder, { recursive: true });
  }

  async #interlude() {
    const random = this.#random;
    const open = this.#open;
    if (open === undefined) {
      if (random.chance(0.04))
        this.#open = { tx: await this.#db.begin(), start: this.#snapshot, violations: this.#violations(), history: [] };
      else if (random.chance(0.006)) await this.#restart();
      else if (random.chance(0.004)) await this.#replace();
    } else if (random.chance(0.15)) {
      await this.#end(random.chance(0.6));
    } else if (random.chance(0.2)) {
      await open.tx.query(open.saved ? 'ROLLBACK TO here' : 'SAVEPOINT here');
      open.saved ??= this.#snapshot;
      await this.#expect(open.saved, 'after a savepoint');
    }
  }

  async #end(commits) {
    const open = this.#open;
    if (open === undefined) return;
    this.#open = undefined;
    const violated = commits && this.#withOracle((oracle) => oracle.deferredViolations) > 0;
    const error = await (commits ? open.tx.commit() : open.tx.rollback()).then(
      () => undefined,
      (failure) => failure,
    );
    // Where earlier statements have left orphans behind, only SQLite's own count can tell.
    if (
      (error && error.code !== 'SQLITE_CONSTRAINT_FOREIGNKEY') ||
      (open.violations === 0 && violated !== (error !== undefined))
    ) {
      throw new Error(
        `the commit gave ${error?.message}, with ${this.#violations()} violations, after\n${open.history.join(';\n')}`,
      );
    }
    await this.#expect(commits && !error ? this.#snapshot : open.start, 'after a transaction');
  }

  #violations() {
    return this.#withOracle((oracle) => oracle.violations);
  }

  async #restart() {
    if (this.#folder === ':memory:') return;
    await this.#db.close();
    this.#db = await open(this.#folder, { shards: this.shards });
    this.tally.restarts++;
    await this.#expect(this.#snapshot, 'after a restart');
  }

  /** Takes all the rows through other placements, and back. */
  async #replace() {
    const { all, placements } = this.#schema;
    const verb = this.#random.pick(['REPLICATE', 'UNPARTITION']);
    await this.#place(all.map(({ name }) => `${verb} TABLE ${name}`));
    await this.#place([
      ...all.filter((table) => !placementOf(table)).map(({ name }) => `UNPARTITION TABLE ${name}`),
      ...placements,
    ]);
    await this.#checkHomes();
  }

  async #place(statements) {
    await this.#db.exec(statements.join(';'));
    await this.#expect(this.#snapshot, 'after a change of placements');
  }

  /** Each shard has every replicated row, and each partitioned row can be found by its key. */
  async #checkHomes() {
    for (const table of this.#schema.all) {
      const { names, sql } = dumpOf(table);
      const rows = this.#snapshot[table.name];
      const visits = table.placement === 'replicated' ? this.shards : 0;
      for (let shard = 0; shard < visits; shard++) {
        const found = await this.#rows(`${sql} WHERE NOT EXISTS (SELECT 1 FROM probe WHERE probe.k = ${shard})`);
        if (!sameRows(found, rows))
          throw new Error(`shard ${shard} has other rows of ${table.name}: ${inspect(found)}`);
      }
      for (const key of table.placement === 'partitioned' ? new Set(rows.map((row) => row[names.indexOf('k')])) : []) {
        const found = await this.#rows(`${sql} WHERE k IS ${key} AND quote(k) = quote(${key})`);
        if (found.length === 0) throw new Error(`the key ${key} of ${table.name} is not on its shard`);
      }
    }
  }

  async #check(statement) {
    this.tally.statements++;
    const inTransaction = this.#open !== undefined;
    const answer = this.#tamper(await this.#ask(statement));
    const ask = (oracle) => this.#outcome(oracle, statement, inTransaction);
    const expected = statement.reads ? this.#readOracle().run(statement, false) : this.#withOracle(ask);
    const ended =
      inTransaction && answer.error && !(await this.#open.tx.query('SELECT count(*) FROM probe').catch(() => false));
    const start = ended ? this.#open.start : undefined;
    if (inTransaction && !statement.reads) this.#open.history.push(statement.sql);
    if (ended) await this.#open.tx.rollback();
    if (ended) this.#open = undefined;
    const ours = {
      ...answer,
      rolledBack: !!ended,
      snapshot: statement.reads || ended ? undefined : await this.#dump(),
    };

    if (answer.error?.startsWith('UNSUPPORTED')) {
      this.tally.refused++;
      this.tally.refusals.push(answer.error);
      return this.#expect(this.#snapshot, `after the refusal of ${statement.sql}`);
    }
    if (!this.#agrees(statement, ours, expected) && !this.#isLeftOpen(statement, ours, expected, inTransaction)) {
      const plan = await this.#rows(`EXPLAIN ${statement.sql}`, statement.params).catch(String);
      const show = (value) => inspect(value, { depth: 4, breakLength: 200, maxArrayLength: 60 });
      const [mine, theirs] = [ours, expected].map((outcome, index, both) =>
        show(withoutCommonRows(outcome, both[1 - index])),
      );
      throw new Error(
        `${statement.sql} ${show(statement.params)}${inTransaction ? ' in a transaction' : ''}\nSprintDB: ${mine}\nSQLite: ${theirs}\n${show(plan)}`,
      );
    }
    if (start) return this.#expect(start, 'after a statement rolled back');
    if (ours.snapshot && !isDeepStrictEqual(ours.snapshot, this.#snapshot)) this.#snapshot = ours.snapshot;
  }

  async #ask({ sql, params }) {
    try {
      return await (this.#open?.tx ?? this.#db).query(sql, params, { rowMode: 'array' });
    } catch (error) {
      if (error.name !== 'SprintError') throw new Error(`${sql}\n${error.stack}`);
      return { error: `${error.code}: ${error.message}` };
    }
  }

  #outcome(oracle, statement, inTransaction) {
    const answer = oracle.forgetLastRowid().run(statement, inTransaction);
    if (statement.reads || answer.rolledBack) return answer;
    return { ...answer, snapshot: oracle.snapshot(this.#schema), orphans: forbiddenOrphans(oracle, inTransaction) };
  }

  #agrees(statement, ours, theirs) {
    const { table, generates, open, ordered } = statement;
    if (ours.rolledBack !== theirs.rolledBack) return false;
    if (
      ours.snapshot &&
      !this.#schema.all.every((each) => this.#sameTable(each, statement, ours.snapshot, theirs.snapshot))
    )
      return false;
    if (ours.error || theirs.error) {
      const failures = [ours.error, theirs.error].every((error) => /^SQLITE_(CONSTRAINT|MISMATCH)/.test(error));
      return ours.error === theirs.error || (open && failures);
    }
    const ownIds = table?.placement === 'partitioned' && (generates || open || dumpOf(table).names[0] === 'rowid');
    const place = table && dumpOf(table).names.indexOf({ keyed: 'k', surrogate: 'id' }[table.shape] ?? 'rowid');
    const sameId = ownIds
      ? (open || (ours.lastInsertRowid === 0) === (theirs.lastInsertRowid === 0)) &&
        (ours.lastInsertRowid === 0 ||
          ours.snapshot[table.name].some((row) => row[place] === `${ours.lastInsertRowid}`) ||
          table.triggered ||
          table.parents.length > 0)
      : ours.lastInsertRowid === theirs.lastInsertRowid || generates;
    const rows = ordered
      ? isDeepStrictEqual(canonical(ours.rows), canonical(theirs.rows))
      : sameRows(ours.rows, theirs.rows);
    return sameId && rows && ours.changes === theirs.changes && isDeepStrictEqual(ours.columns, theirs.columns);
  }

  /** Ids that were generated may differ. That they are unique shows when the next oracle loads them. */
  #sameTable(table, statement, ours, theirs) {
    const { names } = dumpOf(table);
    const place = names.indexOf({ keyed: 'k', surrogate: 'id' }[table.shape] ?? 'rowid');
    const generated =
      names[place] === 'rowid' || table.generatesIds || (statement.generates && statement.table === table);
    const before = new Set(this.#snapshot[table.name].map(String));
    const mask = (rows) => rows.map((row) => (generated && place >= 0 ? row.with(place, '') : row));
    const kept = (rows) => new Set(mask(rows.filter((row) => before.has(String(row)))).map(String));
    const untouched =
      names[place] === 'rowid' && statement.open && !table.generatesIds && !statement.sql.startsWith('INSERT');
    return (
      sameRows(mask(ours[table.name]), mask(theirs[table.name])) &&
      (!untouched || isDeepStrictEqual(kept(ours[table.name]), kept(theirs[table.name])))
    );
  }

  #isLeftOpen(statement, ours, expected, inTransaction) {
    // SQLite's count of violations can go wrong, and let an orphan in. To refuse that is no mistake.
    const orphans = this.#withOracle((oracle) => forbiddenOrphans(oracle, inTransaction));
    if (ours.error?.includes('FOREIGN KEY') && expected.orphans > orphans) return true;
    const random = new SimulatedRandom(this.tally.statements, 'shuffle');
    let varies = false;
    for (let attempt = 0; attempt < SHUFFLES; attempt++) {
      const copy = statement.reads && attempt % 4 !== 0;
      const oracle = copy
        ? shuffledCopy(this.#schema, this.#snapshot, random)
        : new Oracle(this.#schema, this.#snapshot, random);
      const other = this.#outcome(oracle, statement, inTransaction);
      oracle.close();
      if (this.#agrees(statement, ours, other)) return true;
      varies ||= !this.#agrees(statement, other, expected);
    }
    if (varies) this.tally.leftOpen++;
    return varies;
  }

  /** One oracle serves the reads until the rows change. */
  #readOracle() {
    if (this.#reader?.snapshot !== this.#snapshot) {
      this.#reader?.oracle.close();
      this.#reader = { snapshot: this.#snapshot, oracle: new Oracle(this.#schema, this.#snapshot).forgetLastRowid() };
    }
    return this.#reader.oracle;
  }

  #withOracle(use) {
    const oracle = new Oracle(this.#schema, this.#snapshot);
    try {
      return use(oracle);
    } finally {
      oracle.close();
    }
  }

  async #expect(snapshot, when) {
    const found = await this.#dump();
    const wrong = Object.keys(snapshot).find((name) => !sameRows(found[name], snapshot[name]));
    if (wrong)
      throw new Error(`${wrong} has other rows ${when}: ${inspect(found[wrong])}, not ${inspect(snapshot[wrong])}`);
    this.#snapshot = snapshot;
  }

  async #dump() {
    const rows = await Promise.all(this.#schema.all.map((table) => this.#rows(dumpOf(table).sql)));
    return Object.fromEntries(this.#schema.all.map(({ name }, index) => [name, rows[index]]));
  }

  async #rows(sql, params) {
    return (await (this.#open?.tx ?? this.#db).query(sql, params, { rowMode: 'array' })).rows;
  }
}

/** Those that no statement may leave behind. Inside a transaction, a deferred foreign key allows them. */
function forbiddenOrphans(oracle, inTransaction) {
  return oracle.violations - (inTransaction ? oracle.deferredViolations : 0);
}

/** Sums may differ in their last digits with the order of their terms. */
function canonical(rows) {
  const text = (value) => {
    if (value instanceof Uint8Array) return `x${Buffer.from(value).toString('hex')}`;
    return typeof value === 'number' ? `n${Number(value.toPrecision(13))}` : `${typeof value} ${value}`;
  };
  return rows.map((row) => JSON.stringify(row.map(text)));
}

function sameRows(first, second) {
  return isDeepStrictEqual(canonical(first).sort(), canonical(second).sort());
}

function withoutCommonRows({ snapshot, ...outcome }, other) {
  const tables = Object.entries(snapshot ?? {}).map(([name, rows]) => {
    const theirs = new Set(other.snapshot?.[name].map(String));
    return [name, rows.map(String).filter((row) => !theirs.has(row))];
  });
  return { ...outcome, ...Object.fromEntries(tables.filter(([, rows]) => rows.length > 0)) };
}
