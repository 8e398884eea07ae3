// A small cluster that already serves lists, for tests that script an ordering by hand. Lists 0 and 1
// start on different shards and nodes. Every call goes into a history, which `check` holds against the
// final lists.

import assert from 'node:assert/strict';
import { SimulatedCluster } from '../support/simulated-cluster.js';
import { watchAgreement } from './agreement.js';
import { checkHistory } from './checker.js';
import { History } from './history.js';
import { append, procedures, read, scan, schemaOf, statementsOf } from './lists.js';
import './unscoped-callbacks.js';

export const IDS = [0, 1, 2, 3, 4, 5, 6, 7];

export class Scene extends SimulatedCluster {
  history = new History();
  #value = 0;

  /** `table` is the entry of lists.js that holds the lists. */
  constructor({ table = 'entry', ...options }) {
    super(options);
    this.table = table;
  }

  /** Runs `script` in a new scene, and then checks its history. */
  static async play(options, script) {
    const scene = new Scene({ delayMs: 1, syncMs: 1, procedures, ...options });
    const stopWatching = watchAgreement(scene.world, scene.topology.groups);
    try {
      scene.db = scene.connect();
      await scene.world.until(scene.db.exec(schemaOf([scene.table], IDS)));
      await scene.ready();
      await scene.commit(scene.db, [scene.scan()]);
      await script(scene);
      await scene.check();
    } finally {
      stopWatching();
      scene.close();
    }
  }

  ready() {
    return this.world.until(() => this.nodes.every((node) => this.isReady(node)));
  }

  /** A client that already knows the schema and where the shards are. */
  async client(options) {
    const db = this.connect(options);
    await this.world.until(this.call(db, [this.scan()]));
    return db;
  }

  /** A client that will not hear of any change in where the shards are. */
  async loyalClient() {
    const db = await this.client({ timeoutMs: 500 });
    for (const coordinator of this.topology.coordinators) this.world.network.cut(coordinator, this.nameOf(db));
    return db;
  }

  async leader() {
    return (await this.world.until(this.db.status())).leader;
  }

  append(id, padding) {
    return append(this.table, id, ++this.#value, padding);
  }

  read(id) {
    return read(this.table, id);
  }

  scan() {
    return scan(this.table, IDS);
  }

  /** Sends steps as one transaction. Never rejects: gives the attempt, with its `error` if it had one. */
  call(db, steps, options) {
    return this.#attempt(db, steps, () => db.batch(statementsOf(steps), options));
  }

  async #attempt(db, steps, send) {
    const attempt = this.history.begin(this.nameOf(db));
    for (const step of steps) step.predict?.(attempt);
    attempt.submit();
    try {
      return attempt.observe(steps, await send()).end('committed');
    } catch (error) {
      attempt.error = error;
      return error.code === 'OUTCOME_UNKNOWN' ? attempt : attempt.end('aborted');
    }
  }

  /** Like `call`, but lets time pass until it has committed. */
  async commit(db, steps, withinMs) {
    const attempt = await this.world.until(this.call(db, steps), withinMs);
    if (attempt.error) throw attempt.error;
    return attempt;
  }

  /** A transaction by hand. Its calls run one after another, and never reject: see `attempt.error`. */
  begin(db, options) {
    const attempt = this.history.begin(this.nameOf(db));
    const opening = db.begin(options);
    let last = opening;
    const next = (act) => {
      last = last
        .then(async () => attempt.error ?? act(await opening))
        .catch((error) => {
          attempt.error = error;
          if (error.code !== 'OUTCOME_UNKNOWN') attempt.end('aborted');
        });
      return last;
    };
    return {
      attempt,
      run: (step) => next(async (tx) => step.record(attempt, (await tx.query(step.sql, step.params)).rows)),
      rollback: () => next((tx) => tx.rollback()),
      commit: () =>
        next(async (tx) => {
          attempt.submit();
          await tx.commit();
          attempt.end('committed');
        }),
    };
  }

  /** Starts to commit on both shards, and returns once one's vote is in the log. `lateShard` has not been asked. */
  async halfCommit(db, steps, lateShard = 1) {
    const { run, commit } = this.begin(db);
    await this.world.until(Promise.all(steps.map(run)));
    const late = this.holdRequests(lateShard, 'commit');
    commit();
    await this.world.run(20);
    assert.equal(late.held.length, 1);
    return { client: this.nameOf(db), late };
  }

  /** Like `call`, with a procedure for each list of steps. */
  callAll(db, parts, options) {
    const calls = parts.map((steps) => ['steps', { id: steps[0].params[0], statements: statementsOf(steps) }]);
    return this.#attempt(db, parts.flat(), async () => (await db.callAll(calls, options)).flat());
  }

  /** Appends to lists 0 and 1, and returns once shard 1 has voted with the last call. Shard 0 has not been asked. */
  async voteFirst(db, options) {
    // A client sends a call with others only once it has seen where that procedure runs.
    await this.world.until(this.callAll(db, [[this.read(0)], [this.read(1)]]));
    const late = this.holdRequests(0, 'commit');
    const call = this.callAll(db, [[this.append(0)], [this.append(1)]], options);
    await this.world.until(() => late.held.length > 0);
    await this.world.run(10);
    return { call, late };
  }

  holdRequests(shard, type) {
    return this.world.network.hold(
      ({ service, message }) => service === `shard-${shard}` && message.body?.type === type,
    );
  }

  /** Keeps back phase 2a of any value that holds `text`, such as the padding of an append. */
  holdProposals(text) {
    const holdsText = ({ value }) => Buffer.from(value).includes(text);
    return this.world.network.hold(({ message }) => message.type === 'phase2a' && message.proposals.some(holdsText));
  }

  /** Crashes the shard's node, and waits until another serves it. */
  async failOver(shard) {
    const { node, incarnation } = this.serverOf(shard);
    this.world.crash(node);
    await this.world.until(() => this.serverOf(shard).incarnation > incarnation);
  }

  /** Tells the coordinator nodes that the shard's node has died, and cuts it off from them, though it runs on. */
  async replace(shard) {
    const { network } = this.world;
    const { node, incarnation } = this.serverOf(shard);
    for (const coordinator of this.topology.coordinators) {
      network.hint(coordinator, node);
      network.cut(coordinator, node);
      network.cut(node, coordinator);
    }
    await this.world.until(() => this.serverOf(shard).incarnation > incarnation);
  }

  async check() {
    this.world.network.heal();
    const { steps } = await this.commit(this.db, [this.scan()]);
    checkHistory(this.history, new Map(steps.map(({ key, list }) => [key, list])));
  }
}
