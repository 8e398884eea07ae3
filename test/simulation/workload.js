// Clients that append to lists and read them through every kind of call that a Database has, and keep
// the history. They work in bursts, which the faults call for, so that a seed spends its transactions
// where they can meet a fault.

import { Violation } from './checker.js';
import { Deploys } from './deploys.js';
import { History } from './history.js';
import { append, appendIf, appendToBoth, keyOf, read, scan, statementsOf, TABLES } from './lists.js';
import { Races } from './races.js';

const NOT_COMMITTED = ['CONFLICT', 'TIMEOUT', 'UNAVAILABLE', 'CANCELLED'];
const THROWN = new Error('The callback changed its mind');
const PLACEMENTS = ['PARTITION TABLE plain ON (id)', 'REPLICATE TABLE plain'];

export class Workload {
  history = new History();
  /** `{ db, name, hasty, owed, busy }`. A hasty client has short deadlines, and may crash. */
  clients = [];
  /** The indexes that transactions tried to create: `{ name, attempt }`. */
  indexes = [];
  /** Only a seed whose mix has settings for them has races. */
  races;
  deploys;
  reshards;
  cancels;
  #cluster;
  #world;
  #random;
  #mix;
  #value = 0;
  /** The longest list of each key that a final answer has shown. */
  #known = new Map();
  #unsettled = [];

  /** `mix`: `ids`, the weights of `tables` and `calls`, `paddingBytes`, `hastyClients`, `patientClients`, `races`. */
  constructor(cluster, random, mix) {
    this.#cluster = cluster;
    this.#world = cluster.world;
    this.#random = random;
    this.#mix = mix;
    if (mix.races) this.races = new Races(this, cluster.world, random, mix.races);
    for (let index = 0; index < mix.patientClients + mix.hastyClients; index++) {
      this.addClient(index >= mix.patientClients);
    }
  }

  get isIdle() {
    return this.clients.every(({ owed, busy }) => owed + busy === 0);
  }

  addClient(hasty) {
    const db = this.#cluster.connect({ skewMs: this.#random.duration(this.#mix.skewMs) });
    this.clients.push({ db, name: this.#cluster.nameOf(db), hasty, owed: 0, busy: 0 });
  }

  crashClient(client, crashOptions) {
    this.#world.crash(client.name, crashOptions);
    this.clients.splice(this.clients.indexOf(client), 1);
    this.addClient(client.hasty);
  }

  /** Each client makes about this many more calls, a few at a time. */
  burst(calls) {
    for (const client of this.clients) {
      client.owed = Math.max(client.owed, calls);
      // Calls that a fault has stalled must not keep the client from trying the other shards.
      for (let lane = 0; lane < 2 && client.busy < 4; lane++) this.#work(client).catch((e) => this.#world.fail(e));
    }
  }

  /** Grows the log by a large vote, in a row whose next append shrinks it again. */
  bloat(bytes) {
    const [client] = this.clients;
    const step = append('list', this.#id(), ++this.#value, 'x'.repeat(bytes));
    const send = (call) => this.#oneShot(call, [step], async () => [await call.db.query(step.sql, step.params)]);
    client.busy++;
    this.#call(client, 'bloat', send)
      // If such calls took every lane during a burst, nobody else makes the calls that the client owes.
      .then(() => --client.busy === 0 && client.owed > 0 && this.#work(client))
      .catch((error) => this.#world.fail(error));
  }

  /** Asks how every call with an unknown outcome ended. */
  async settle(db) {
    for (const { attempt, transactionId } of this.#unsettled.splice(0)) {
      attempt.end(await db.outcome(transactionId));
    }
  }

  async #work(client) {
    client.busy++;
    while (client.owed > 0) {
      client.owed--;
      await this.think(client, 2);
      const kind = this.#random.weighted(this.#mix.calls);
      await this.#call(client, kind, (call) => this[kind](call));
    }
    client.busy--;
  }

  async #call(client, kind, make) {
    const options = client.hasty ? { timeoutMs: this.#random.pick([3, 20, 300, 2000]) } : {};
    const call = { db: client.db, client, options, attempt: undefined, label: `${kind} by ${client.name}` };
    this.cancels.arm(call);
    try {
      await make(call);
    } catch (error) {
      this.#failed(call, error, kind);
    }
    this.#conclude(call.attempt, kind);
  }

  #failed(call, error, kind) {
    const { client, attempt, label } = call;
    const unknown = error.code === 'OUTCOME_UNKNOWN';
    if (error.message?.includes('.position') && error.code?.startsWith('SQLITE_CONSTRAINT')) {
      throw new Violation(
        'lost update',
        `${label} appended at a position that another took after it had read the list`,
      );
    }
    if (!unknown && !NOT_COMMITTED.includes(error.code)) throw error;
    this.#world.count(`error ${error.code}`);
    // No seed's faults last as long as the default deadline.
    const isExcused = (error.code === 'CONFLICT' && kind === 'manual') || Deploys.excuses(error);
    const isExpected = error.code === 'CANCELLED' ? this.cancels.explains(call) : client.hasty || isExcused;
    if (!isExpected) {
      throw new Violation('progress', `${label} failed with ${error.code}: ${error.message}`);
    }
    if (unknown) this.#unsettled.push({ attempt, transactionId: error.transactionId });
    else attempt?.end('aborted');
  }

  #conclude(attempt, kind) {
    if (attempt === undefined) return;
    this.#world.count(`calls ${attempt.status}`);
    this.#world.note(`${attempt.name} ${attempt.status} ${JSON.stringify(attempt.steps)}`);
    if (attempt.status !== 'committed') return;
    this.#world.count(`calls committed: ${kind}`);
    for (const { key, list } of attempt.steps) {
      if (list?.length > (this.#known.get(key)?.length ?? 0)) this.#known.set(key, list);
    }
  }

  // The kinds of call.

  statement(call) {
    const ids = this.#random.sample(this.#mix.ids, 2);
    const spreads = ids.length === 2 && this.#random.chance(0.1);
    const step = spreads ? appendToBoth(ids, [++this.#value, ++this.#value]) : this.#step();
    return this.#oneShot(call, [step], async () => [await call.db.query(step.sql, step.params, call.options)]);
  }

  async conditional(call) {
    const [table, id] = [this.#random.weighted(this.#mix.tables), this.#id()];
    const step = appendIf(table, id, this.#known.get(keyOf(table, id)) ?? [], ++this.#value);
    try {
      await this.#oneShot(call, [step], async () => [await call.db.query(step.sql, step.params, call.options)]);
    } catch (error) {
      if (!step.miss || !/^SQLITE_CONSTRAINT_(UNIQUE|PRIMARYKEY)/.test(error.code)) throw error;
      call.attempt.steps = [];
      step.miss(call.attempt).end('answered');
    }
  }

  batch(call) {
    const id = this.#random.chance(0.3) ? this.#id() : undefined;
    const steps = this.#several(() => this.#step(id));
    return this.#oneShot(call, steps, () => call.db.batch(statementsOf(steps), call.options));
  }

  async procedure(call) {
    const { steps, args } = this.#procedureCall(this.#random.chance(0.2));
    try {
      await this.#oneShot(call, steps, () => call.db.call('steps', args, call.options));
    } catch (error) {
      if (!args.throws || error.code !== 'PROCEDURE') throw error;
      call.attempt.observe(steps, JSON.parse(error.message)).end('answered');
    }
  }

  async transaction(call, body = (tx) => this.#interact(call, tx)) {
    const throws = this.#random.chance(0.2);
    try {
      await call.db.transaction(async (tx) => {
        // A rerun says that the run before it did not commit.
        call.attempt?.end('aborted');
        const attempt = this.#begin(call);
        await body(tx, attempt);
        if (throws) throw THROWN;
        // The deadline may have ended the call while this callback was still waiting.
        if (attempt.endedAt === Number.POSITIVE_INFINITY) attempt.submit();
      }, call.options);
      call.attempt.end('committed');
    } catch (error) {
      if (error !== THROWN) throw error;
      call.attempt.end('answered');
    }
  }

  /** Several procedures at once, as one transaction. */
  procedures(call) {
    return this.transaction(call, (tx, attempt) => this.#callInside(tx, attempt, this.#random.integer(2, 3)));
  }

  /** Several procedures whose last commits them all. If one throws, the caller sees what that one read. */
  async callAll(call) {
    const calls = this.#several(() => this.#procedureCall(this.#random.chance(0.08)));
    const list = calls.map(({ args }) => ['steps', args]);
    const stepsOf = (some) => some.flatMap(({ steps }) => steps);
    try {
      await this.#oneShot(call, stepsOf(calls), async () => (await call.db.callAll(list, call.options)).flat());
    } catch (error) {
      const failing = calls.findIndex(({ args }) => args.throws);
      if (failing < 0 || error.code !== 'PROCEDURE') throw error;
      const { attempt } = call;
      const rows = JSON.parse(error.message);
      attempt.steps = [];
      for (const step of stepsOf(calls.slice(0, failing))) step.predict?.(attempt);
      for (const [index, step] of calls[failing].steps.entries()) step.record(attempt, rows[index]);
      for (const step of stepsOf(calls.slice(failing + 1))) step.predict?.(attempt);
      attempt.end('answered');
    }
  }

  /** A transaction that sends its commit with its last statements, or with its last procedure. */
  async lastCall(call) {
    const random = this.#random;
    const { steps, args } = random.chance(0.5)
      ? this.#procedureCall(random.chance(0.1))
      : { steps: random.chance(0.5) ? [this.#step()] : this.#several(() => this.#step()) };
    let earlier;
    const conclude = (results, status) => {
      call.attempt.observe(steps, results).steps.unshift(...earlier);
      call.attempt.end(status);
    };
    const send = (tx) =>
      args
        ? tx.call('steps', args, { commit: true })
        : Promise.all(steps.map((step) => tx.query(step.sql, step.params, { commit: step === steps.at(-1) })));
    try {
      const results = await call.db.transaction(async (tx) => {
        // The last steps append the same values in every run, and belong to the latest.
        if (earlier) call.attempt.steps = earlier;
        earlier = undefined;
        call.attempt?.end('aborted');
        const attempt = this.#begin(call);
        if (random.chance(0.85)) await this.#interact(call, tx);
        // The deadline may have ended the call while this callback was still waiting.
        if (attempt.endedAt !== Number.POSITIVE_INFINITY) return [];
        earlier = [...attempt.steps];
        for (const step of steps) step.predict?.(attempt);
        attempt.submit();
        return send(tx);
      }, call.options);
      conclude(results, 'committed');
    } catch (error) {
      if (!args?.throws || error.code !== 'PROCEDURE') throw error;
      conclude(JSON.parse(error.message), 'answered');
    }
  }

  /** A transaction that only reads, so that no vote backs its answer. */
  reader(call) {
    return this.transaction(call, async (tx, attempt) => {
      for (const step of this.#several(() => read(this.#random.weighted(this.#mix.tables), this.#id()))) {
        step.record(attempt, (await tx.query(step.sql, step.params)).rows);
      }
    });
  }

  async snapshot(call) {
    const random = this.#random;
    const table = () => random.weighted(this.#mix.tables);
    const steps = this.#several(() => (random.chance(0.4) ? scan(table(), this.#mix.ids) : read(table(), this.#id())));
    // The attempt begins with the call and not with the callback, which runs only after the cut.
    await this.#oneShot(call, steps, () =>
      call.db.snapshot(async (view) => {
        const results = [];
        for (const { sql, params } of steps) {
          results.push(await view.query(sql, params));
          if (random.chance(0.3)) await this.think(call.client, random.chance(0.1) ? 400 : 10);
        }
        return results;
      }, call.options),
    );
  }

  /** A lone read of a whole table, which the standbys serve if there are any. */
  report(call) {
    const step = scan(this.#random.weighted(this.#mix.tables), this.#mix.ids);
    return this.#oneShot(call, [step], async () => [await call.db.query(step.sql, step.params, call.options)]);
  }

  async manual(call) {
    const attempt = this.#begin(call);
    const tx = await call.db.begin(call.options);
    try {
      await this.#interact(call, tx);
      if (this.#random.chance(0.2)) throw THROWN;
    } catch (error) {
      await tx.rollback();
      if (error === THROWN) return;
      throw error;
    }
    attempt.submit();
    await tx.commit();
    attempt.end('committed');
  }

  /** The append tells whether the change of the schema committed. */
  ddl(call) {
    return this.transaction(call, async (tx, attempt) => {
      const step = this.#append(this.#random.weighted(this.#mix.tables), this.#id());
      const name = `index${this.#value}`;
      const table = this.#random.weighted(this.#mix.tables);
      step.record(attempt, (await tx.query(step.sql, step.params)).rows);
      if (TABLES[table].place === undefined) return tx.exec(this.#random.pick(PLACEMENTS));
      this.indexes.push({ name, attempt });
      await tx.exec(`CREATE INDEX ${name} ON ${TABLES[table].indexOn}`);
    });
  }

  deploy(call) {
    return this.deploys.call(call, this, this.#cluster);
  }

  reshard(call) {
    return this.reshards.call(call, this);
  }

  race(call) {
    return this.races.call(call);
  }

  #begin(call) {
    call.attempt = this.history.begin(call.label);
    return call.attempt;
  }

  async #oneShot(call, steps, send) {
    const attempt = this.#begin(call);
    for (const step of steps) step.predict?.(attempt);
    attempt.submit();
    attempt.observe(steps, await send()).end('committed');
  }

  async #interact({ client, attempt }, tx) {
    const random = this.#random;
    const run = async (step) => (await tx.query(step.sql, step.params)).rows;
    for (let turns = random.integer(1, 3); turns > 0; turns--) {
      const way = random.weighted({ one: 5, together: 2, dependent: 2, procedure: 1, undone: 0.5 });
      if (way === 'procedure') {
        await this.#callInside(tx, attempt, 1);
      } else if (way === 'dependent') {
        const [table, id] = [random.weighted(this.#mix.tables), this.#id()];
        const look = read(table, id);
        look.record(attempt, await run(look));
        const step = appendIf(table, id, attempt.steps.at(-1).list, ++this.#value);
        step.record(attempt, await run(step));
      } else if (way === 'undone') {
        const step = this.#append(random.weighted(this.#mix.tables), this.#id());
        step.record(this.history.begin('undone'));
        await tx.exec('SAVEPOINT mark');
        await run(step);
        await tx.exec('ROLLBACK TO mark');
      } else {
        const steps = way === 'one' ? [this.#step()] : this.#several(() => this.#step());
        const results = await Promise.all(steps.map(run));
        for (const [index, step] of steps.entries()) step.record(attempt, results[index]);
      }
      if (random.chance(0.3)) await this.think(client, random.chance(0.1) ? 400 : 5);
    }
  }

  /** A procedure that throws is undone alone, and its transaction goes on. */
  async #callInside(tx, attempt, count) {
    const calls = Array.from({ length: count }, () => this.#procedureCall(this.#random.chance(0.1)));
    const send = ({ args }) =>
      tx.call('steps', args).catch((error) => {
        if (!args.throws || error.code !== 'PROCEDURE') throw error;
      });
    const results = await Promise.all(calls.map(send));
    for (const [at, { steps, args }] of calls.entries()) {
      for (const [index, step] of steps.entries()) {
        if (args.throws) step.predict?.(this.history.begin('undone'));
        else step.record(attempt, results[at][index]);
      }
    }
  }

  /** On the client's own clock, so that it stops when the client crashes. */
  think({ name }, upToMs) {
    const { clock } = this.#world.process(name).runtime;
    return new Promise((resolve) => clock.after(this.#random.between(0, upToMs), resolve));
  }

  #procedureCall(throws) {
    const id = this.#id();
    const steps = this.#several(() => {
      const table = this.#random.weighted({ ...this.#mix.tables, plain: 0, plainBeside: 0 });
      if (table === 'shared') return read(table, this.#id());
      return this.#random.chance(0.6) ? this.#append(table, id) : read(table, id);
    });
    return { steps, args: { id, statements: statementsOf(steps), throws } };
  }

  #step(id = this.#id()) {
    const table = this.#random.weighted(this.#mix.tables);
    const kind = this.#random.weighted({ append: 5, read: 4, scan: 1 });
    if (kind === 'scan') return scan(table, this.#mix.ids);
    return kind === 'read' ? read(table, id) : this.#append(table, id);
  }

  #append(table, id) {
    const padding = this.#random.chance(0.25) ? 'x'.repeat(this.#random.integer(0, this.#mix.paddingBytes)) : null;
    return append(table, id, ++this.#value, padding);
  }

  #several(make) {
    return Array.from({ length: this.#random.integer(2, 3) }, make);
  }

  #id() {
    return this.#random.pick(this.#mix.ids);
  }
}
