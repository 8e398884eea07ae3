// Calls that race for unique names, and that add players to a team while others found and disband it. No constraint of
// these tables can be checked on one shard. The calls come in heats, each with names and a team of its own, and plain
// SQLite must be able to give a heat's answers in some serial order.

import { procedure } from '#src/protocol/procedure.js';
import { Violation } from './checker.js';
import { checkSerialOrder } from './serial-order.js';

/** The search for an order grows quickly with this. */
const CALLS_PER_HEAT = 9;
const WAYS = { statement: 3, procedure: 2, transaction: 4, calling: 1.5 };

export const REFERENCES = [
  'ON DELETE CASCADE',
  'ON DELETE NO ACTION',
  'ON DELETE SET NULL',
  'DEFERRABLE INITIALLY DEFERRED',
];

const tablesWith = (reference) => `
  CREATE TABLE member (id INTEGER PRIMARY KEY, heat INTEGER, name TEXT COLLATE NOCASE UNIQUE);
  CREATE TABLE team (id INTEGER PRIMARY KEY, region INTEGER);
  CREATE TABLE player (id INTEGER PRIMARY KEY, heat INTEGER, team INTEGER REFERENCES team ${reference})`;

const isViolation = (error) => error?.code?.startsWith('SQLITE_CONSTRAINT');

/** A statement's answer is its rows, or the message of its violation. */
function refusalOf(error) {
  if (!isViolation(error)) throw error;
  return error.message;
}

export const raceProcedures = {
  catching: procedure({
    key: ({ key }) => key,
    run: (shard, { statements }) =>
      statements.map(([sql, params]) => {
        try {
          return shard.all(sql, params);
        } catch (error) {
          return refusalOf(error);
        }
      }),
  }),
};

export class Races {
  #workload;
  #world;
  #random;
  #settings;
  /** For each heat, its runs of transactions, as serial-order.js describes them. */
  #heats = [];
  #calls = 0;
  #id = 0;

  /** `settings`: the `reference` of a player to its team, the `teamKey`, and the weights of the `subjects`. */
  constructor(workload, world, random, settings) {
    this.#workload = workload;
    this.#world = world;
    this.#random = random;
    this.#settings = settings;
  }

  get schema() {
    const { reference, teamKey } = this.#settings;
    return `${tablesWith(reference)};
      PARTITION TABLE member ON (id); PARTITION TABLE team ON (${teamKey}); PARTITION TABLE player ON (id)`;
  }

  async call(call) {
    const number = Math.floor(this.#calls++ / CALLS_PER_HEAT);
    this.#heats[number] ??= { number, subject: this.#random.weighted(this.#settings.subjects), runs: [], ids: [] };
    const heat = this.#heats[number];
    const way = this.#random.weighted(WAYS);
    try {
      if (way === 'statement' || way === 'procedure') await this.#oneShot(call, heat, way);
      else await this.#workload.transaction(call, (tx, attempt) => this.#interact(call, tx, attempt, heat, way));
    } catch (error) {
      if (!isViolation(error)) throw error;
      heat.runs.find(({ attempt }) => attempt === call.attempt).refusal = error.message;
      call.attempt.end('answered');
    }
  }

  /** Once no fault is left, reads each heat's rows, and then takes, frees and takes again each of its names. */
  async close(db) {
    for (const heat of this.#heats) {
      const { number, subject } = heat;
      const told = heat.runs.flatMap(({ answers, refusal }) => [...answers, refusal]);
      this.#world.count(`races lost for ${subject}`, told.filter((answer) => typeof answer === 'string').length);
      const retake = (name) => [take(++this.#id, number, name), free(name), take(++this.#id, number, name)];
      const statements = [...everythingIn(number), ...(subject === 'names' ? namesOf(number).flatMap(retake) : [])];
      const attempt = this.#workload.history.begin(`the end of heat ${number}`);
      const answers = await db.transaction((tx) => Promise.all(statements.map((statement) => ask(tx, statement))));
      heat.runs.push({ attempt: attempt.end('committed'), statements, answers });
    }
    const [integrity, orphans] = await db.batch(['PRAGMA integrity_check', 'PRAGMA foreign_key_check']);
    if (orphans.rows.length > 0) throw new Violation('orphan', JSON.stringify(orphans.rows));
    if (integrity.rows[0].integrity_check !== 'ok') throw new Violation('integrity', JSON.stringify(integrity.rows));
  }

  check() {
    const heats = this.#heats.map(({ runs }) => runs);
    checkSerialOrder(tablesWith(this.#settings.reference), heats, everythingIn);
  }

  async #oneShot(call, heat, way) {
    const args = way === 'procedure' ? this.#procedureCall(heat) : undefined;
    const statements = args?.statements ?? [this.#statement(heat)];
    call.attempt = this.#workload.history.begin(call.label).submit();
    const run = { attempt: call.attempt, statements, answers: [], isLone: args === undefined };
    heat.runs.push(run);
    if (args) run.answers = await call.db.call('catching', args, call.options);
    else run.answers = [(await call.db.query(...statements[0], call.options)).rows];
    call.attempt.end('committed');
  }

  async #interact({ client }, tx, attempt, heat, way) {
    const random = this.#random;
    const run = { attempt, statements: [], answers: [] };
    heat.runs.push(run);
    for (let turns = random.integer(1, 3); turns > 0; turns--) {
      const args = way === 'calling' && random.chance(0.7) ? this.#procedureCall(heat) : undefined;
      const statements = args?.statements ?? [this.#statement(heat)];
      run.answers.push(...(args ? await tx.call('catching', args) : [await ask(tx, statements[0])]));
      run.statements.push(...statements);
      if (random.chance(0.5)) await this.#workload.think(client, 30);
    }
  }

  #statement(heat) {
    const { number, subject, ids } = heat;
    const random = this.#random;
    if (subject === 'teams') {
      const kind = random.weighted({ found: 3, join: 4, disband: 3, leave: 1, list: 0.5 });
      if (kind === 'found') return ['INSERT INTO team VALUES (?, ?) RETURNING id', [number, random.integer(0, 2)]];
      if (kind === 'join') return join(++this.#id, number);
      if (kind === 'disband') return ['DELETE FROM team WHERE id = ? RETURNING id', [number]];
      if (kind === 'leave') return ['DELETE FROM player WHERE team = ? RETURNING id', [number]];
      return ['SELECT id FROM player WHERE team = ?', [number]];
    }
    const name = this.#name(heat);
    const kind = random.weighted({ take: 5, free: 2, rename: ids.length > 0 ? 1.5 : 0, lookUp: 1 });
    if (kind === 'free') return free(name);
    if (kind === 'rename') return rename(random.pick(ids), name);
    if (kind === 'lookUp') return ['SELECT id FROM member WHERE name = ?', [name]];
    ids.push(++this.#id);
    return take(this.#id, number, name, random.weighted({ plain: 4, ignore: 1, replace: 1, upsert: 1 }));
  }

  #procedureCall(heat) {
    const { number, subject, ids } = heat;
    const random = this.#random;
    const isOld = subject === 'names' && ids.length > 0 && random.chance(0.3);
    const key = isOld ? random.pick(ids) : ++this.#id;
    if (subject === 'teams') return { key, statements: [join(key, number)] };
    if (!isOld) ids.push(key);
    const leave = ['DELETE FROM member WHERE id = ? RETURNING name', [key]];
    const first = isOld ? leave : take(key, number, this.#name(heat), random.pick(['plain', 'ignore']));
    const second = random.pick([[], [rename(key, this.#name(heat))], [take(key, number, this.#name(heat))]]);
    return { key, statements: [first, ...second] };
  }

  #name({ number }) {
    const name = namesOf(number)[this.#random.weighted([3, 1])];
    return this.#random.chance(0.3) ? name.toUpperCase() : name;
  }
}

const ask = (tx, [sql, params]) => tx.query(sql, params).then(({ rows }) => rows, refusalOf);
const namesOf = (heat) => [`ada${heat}`, `bob${heat}`];
const free = (name) => ['DELETE FROM member WHERE name = ? RETURNING id', [name]];
const rename = (id, name) => ['UPDATE member SET name = ? WHERE id = ? RETURNING id', [name, id]];
const join = (id, heat) => ['INSERT INTO player VALUES (?, ?, ?) RETURNING id', [id, heat, heat]];

function take(id, heat, name, onConflict = 'plain') {
  const verb = { ignore: 'INSERT OR IGNORE', replace: 'REPLACE' }[onConflict] ?? 'INSERT';
  const upsert = onConflict === 'upsert' ? ' ON CONFLICT (name) DO UPDATE SET name = excluded.name' : '';
  return [`${verb} INTO member VALUES (?, ?, ?)${upsert} RETURNING id`, [id, heat, name]];
}

function everythingIn(heat) {
  return ['member WHERE heat', 'team WHERE id', 'player WHERE heat'].map((rows) => [
    `SELECT * FROM ${rows} = ?`,
    [heat],
  ]);
}
