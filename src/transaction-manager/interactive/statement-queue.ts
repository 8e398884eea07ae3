// Runs an open transaction's statements and calls in the order in which they were issued. Those that
// are issued together, and need one shard each, travel as one wave: a single round trip for them all.

import { bytesOfStep, LARGE_BYTES } from '../../protocol/request-size.js';
import { type Output, rolledBack, type Step, type StepResult } from '../../protocol/shard-messages.js';
import {
  type ConnectionState,
  foreignKeysPragma,
  mayReadState,
  NO_RESULT,
  noteWrite,
} from '../../query/connection-state.js';
import type { Cursor } from '../../query/executor/cursor.js';
import type { Control, Route, Session, StatementResult } from '../../query/route.js';
import { unreachable } from '../../runtime/invariant.js';
import { isBytes } from '../../runtime/realm.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Parameters } from '../../sql/values.js';
import { errorOf } from '../requests/cluster-client.js';
import type { OpenTransaction } from './interactive-transaction.js';
import type { Call, Planner } from '../routing-cache.js';
import { StaleCatalog, TransactionSession } from './shard-access.js';
import { NO_ROOM_TO_WAIT, type WaitingRoom } from '../requests/queue-budget.js';

const FEW_ITEMS = 16;
const MAX_WAVE = 1000;
/** A wave ends with the statement that takes it past this size. */
const WAVE_BYTES = 8 * 2 ** 20;

export interface Statement {
  readonly sql: string;
  readonly params: Parameters | undefined;
  /** Takes the rows of a SELECT, in the place of its result. */
  readonly cursor?: Cursor;
}

interface Item {
  readonly task: Statement | Call;
  readonly bytes: number;
  readonly resolve: (result: StepResult) => void;
  readonly reject: (error: unknown) => void;
}

interface Member {
  readonly item: Item;
  readonly step: Step;
  readonly shard: number | undefined;
  readonly writes: boolean;
  output: Output | undefined;
}

export class StatementQueue {
  readonly #transaction: OpenTransaction;
  readonly #planner: Planner;
  readonly #session: TransactionSession;
  readonly #state: ConnectionState;
  readonly #room: WaitingRoom;
  /** The next to run is last. */
  #ready: Item[] = [];
  #arrived: Item[] = [];
  #running: Promise<void> | undefined;
  #scripts = 0;
  /** Of a task that was refused while others were under way, or in the same tick as they were issued. */
  #refusal: { readonly error: unknown } | undefined;
  /** The task that the commit is to follow, and the first failure of any since it was issued. */
  #last: { readonly task: Statement | Call; failure: { readonly error: unknown } | undefined } | undefined;

  constructor(transaction: OpenTransaction, planner: Planner, state: ConnectionState, room: WaitingRoom) {
    this.#room = room;
    this.#transaction = transaction;
    this.#planner = planner;
    this.#session = new TransactionSession(transaction, planner);
    this.#state = state;
  }

  get rolledBack(): boolean {
    return this.#session.rolledBack;
  }

  /** For operations that no statement stands for. Only after a statement has run, and while none is running. */
  get session(): Session {
    return this.#session;
  }

  /** Settles when all that was issued has run. */
  get running(): Promise<void> | undefined {
    return this.#running;
  }

  statement(statement: Statement): Promise<StatementResult> {
    return this.#add(statement) as Promise<StatementResult>;
  }

  /** Each statement waits for the one before, since none may run after a failure. */
  async script(statements: readonly string[]): Promise<void> {
    this.#scripts++;
    try {
      for (const sql of statements) await this.statement({ sql, params: undefined });
    } finally {
      this.#scripts--;
    }
  }

  call(call: Call): Promise<Uint8Array> {
    return this.#add(call) as Promise<Uint8Array>;
  }

  /**
   * Issues the transaction's last task, whose turn may commit it. The caller has not seen how the tasks still under
   * way end, so this fails, with nothing committed, if any of them does.
   */
  async last(task: Statement | Call): Promise<StepResult> {
    if (this.#scripts > 0)
      throw new SprintError('MISUSE', 'A script is still running. Await tx.exec before you commit.');
    this.#last = { task, failure: this.#refusal };
    try {
      const result = await this.#add(task);
      if (this.#last.failure === undefined) return result;
    } catch (error) {
      this.#last.failure ??= { error };
    }
    throw this.#last.failure.error;
  }

  /** For a task that fails before it is queued. Its caller may issue the last task before it has seen the error. */
  refuse(error: unknown): unknown {
    this.#refusal ??= { error };
    if (this.#last !== undefined) this.#last.failure ??= { error };
    this.#running ??= this.#run();
    return error;
  }

  close(): void {
    this.#session.close();
  }

  #add(task: Statement | Call): Promise<StepResult> {
    return new Promise((resolve, reject) => {
      const item = { task, bytes: bytesOfTask(task), resolve, reject };
      // The room may be full of requests that wait for this transaction, so it can always issue a few more.
      const queued = this.#ready.length + this.#arrived.length;
      if (queued === 0 || (queued < FEW_ITEMS && item.bytes < LARGE_BYTES)) this.#room.squeezeIn(item.bytes);
      else if (!this.#room.enter(item.bytes)) return reject(this.refuse(errorOf(NO_ROOM_TO_WAIT)));
      this.#arrived.push(item);
      this.#running ??= this.#run();
    });
  }

  async #run(): Promise<void> {
    // Lets the caller issue the rest of what belongs together.
    await undefined;
    for (let item = this.#take(); item !== undefined; item = this.#take()) {
      const error = this.#transaction.error ?? (this.#session.rolledBack ? rolledBack() : undefined);
      if (error !== undefined) {
        this.#reject(item, error);
        continue;
      }
      this.#session.refresh();
      const planned = this.#plan(item);
      if (typeof planned === 'function') await this.#runAlone(item, planned);
      else await this.#runWave(this.#gather(planned));
    }
    this.#running = undefined;
    this.#refusal = undefined;
  }

  #reject(item: Item, error: unknown): void {
    if (this.#last !== undefined) this.#last.failure ??= { error };
    item.reject(error);
  }

  #take(): Item | undefined {
    if (this.#ready.length === 0) [this.#ready, this.#arrived] = [this.#arrived.reverse(), this.#ready];
    const item = this.#ready.pop();
    if (item !== undefined) this.#room.leave(item.bytes);
    return item;
  }

  /** The item is the next to run. */
  #putBack(item: Item): void {
    this.#room.squeezeIn(item.bytes);
    this.#ready.push(item);
  }

  /** Gives a member for a wave, or else the way to run the item by itself. */
  #plan(item: Item): Member | (() => Promise<StatementResult>) {
    const { task } = item;
    if ('step' in task) return { item, step: task.step, shard: task.shard, writes: false, output: undefined };
    let route: Route;
    try {
      route = this.#session.router.route(task.sql, task.params, this.#state, task.cursor);
    } catch (error) {
      return () => Promise.reject(error);
    }
    if (route.type === 'direct') {
      return { item, step: route.operation, shard: route.shard, writes: route.writes, output: undefined };
    }
    return async () => {
      if (route.type === 'control') return this.#control(route.control);
      const result = await route.run(this.#session);
      if (route.writes) noteWrite(this.#state, result);
      return result;
    };
  }

  #gather(first: Member): Member[] {
    const wave = [first];
    for (let last = first, { bytes } = first.item; wave.length < MAX_WAVE && bytes < WAVE_BYTES; ) {
      // A call that its shard sends elsewhere would run after those behind it.
      if ('step' in last.item.task && !this.#planner.isPredictable(last.item.task)) break;
      const item = this.#take();
      if (item === undefined) break;
      const planned = 'sql' in item.task && mayReadState(item.task.sql) ? undefined : this.#plan(item);
      // Calls and statements go apart, since a stale catalog stops only the latter.
      if (typeof planned !== 'object' || 'sql' in item.task !== 'sql' in first.item.task) {
        this.#putBack(item);
        break;
      }
      wave.push(planned);
      last = planned;
      bytes += item.bytes;
    }
    return wave;
  }

  async #runWave(wave: readonly Member[]): Promise<void> {
    const anyShard = wave.find(({ shard }) => shard !== undefined)?.shard ?? this.#transaction.anyShard;
    const byShard = new Map<number, Member[]>();
    for (const member of wave) {
      const members = byShard.get(member.shard ?? anyShard);
      if (members === undefined) byShard.set(member.shard ?? anyShard, [member]);
      else members.push(member);
    }
    const last = wave.at(-1);
    const lastShard = last?.item.task === this.#last?.task ? (last?.shard ?? anyShard) : -1;
    const lastPart = byShard.get(lastShard);
    byShard.delete(lastShard);
    try {
      await Promise.all(Array.from(byShard, ([shard, members]) => this.#runPart(shard, members, false)));
      // It waits for the other parts, so that it can commit at once and hold no lock across a message.
      if (lastPart !== undefined) await this.#runPart(lastShard, lastPart, this.#mayCommitAfter(wave));
      this.#checkOrder(wave);
    } catch (error) {
      if (!(error instanceof SprintError)) throw error;
    }
    const { error } = this.#transaction;
    const again: Item[] = [];
    for (const member of wave) {
      if (error !== undefined) this.#reject(member.item, error);
      else if (!this.#deliver(member)) again.push(member.item);
    }
    for (const item of again.reverse()) this.#putBack(item);
  }

  /** Whether everything that has run since the last task was issued has succeeded. */
  #mayCommitAfter(wave: readonly Member[]): boolean {
    const succeeded = wave.every(({ output }) => output === undefined || output.type === 'results');
    return succeeded && this.#last?.failure === undefined && !this.#session.rolledBack;
  }

  async #runPart(shard: number, members: readonly Member[], last: boolean): Promise<void> {
    const groups = members.map(({ step }) => [step]);
    const outputs = await this.#session.turn(shard, groups, members[0]?.step.type !== 'call', last);
    for (const [index, member] of members.entries()) member.output = outputs[index];
  }

  /** What has to run again must not have been overtaken by something that was issued after it. */
  #checkOrder(wave: readonly Member[]): void {
    const index = wave.findIndex(mustRunAgain);
    const task = wave[index]?.item.task;
    if (task === undefined || wave.slice(index).every(mustRunAgain)) return;
    if ('step' in task) this.#planner.redirect(task, task.shard);
    this.#transaction.abort(new SprintError('CONFLICT', 'A step of the transaction had to move. Run it again.'));
  }

  /** Tells whether the item is done with. */
  #deliver({ item, output, writes }: Member): boolean {
    const { task } = item;
    try {
      if (output?.type === 'failed') throw errorOf(output);
      if (output?.type === 'elsewhere' && 'step' in task) this.#planner.redirect(task, output.shard);
    } catch (error) {
      this.#reject(item, error);
      return true;
    }
    const result = output?.type === 'results' ? output.results[0] : undefined;
    if (result === undefined) return false;
    if ('step' in task) this.#planner.ran(task);
    else if (writes) noteWrite(this.#state, result as StatementResult);
    item.resolve(result);
    return true;
  }

  async #runAlone(item: Item, run: () => Promise<StatementResult>): Promise<void> {
    const [ran] = await Promise.allSettled([run()]);
    const [concluded] = await Promise.allSettled([this.#session.conclude()]);
    const failures = [ran, concluded].flatMap((settled) => (settled.status === 'rejected' ? [settled.reason] : []));
    if (this.#transaction.error !== undefined) this.#reject(item, this.#transaction.error);
    else if (failures.some((failure) => failure instanceof StaleCatalog)) this.#putBack(item);
    else if (ran.status === 'fulfilled' && failures.length === 0) item.resolve(ran.value);
    else this.#reject(item, failures[0]);
  }

  async #control(control: Control): Promise<StatementResult> {
    switch (control.verb) {
      case 'savepoint':
        this.#session.savepoint(control.name);
        return NO_RESULT;
      case 'release':
        this.#session.release(control.name);
        return NO_RESULT;
      case 'rollbackTo':
        await this.#session.rollBackTo(control.name);
        return NO_RESULT;
      case 'foreignKeys':
        // SQLite would ignore it here, and a table rebuild that counts on it would delete the rows that refer to it.
        return foreignKeysPragma(this.#state, control);
      case 'begin':
      case 'commit':
      case 'rollback':
        throw new SprintError(
          'MISUSE',
          `${control.verb.toUpperCase()} cannot run inside a transaction. Return from db.transaction or throw, call tx.commit() or tx.rollback() after db.begin(), and nest with SAVEPOINT.`,
        );
      default:
        return unreachable(control);
    }
  }
}

/** A statement's parameters have not been checked yet, so they may be anything. */
export function bytesOfTask(task: Statement | Call): number {
  if ('step' in task) return bytesOfStep(task.step);
  const { sql, params } = task;
  let bytes = sql.length;
  if (typeof params !== 'object' || params === null || isBytes(params)) return bytes;
  for (const value of Array.isArray(params) ? params : Object.values(params)) {
    bytes += typeof value === 'string' || (typeof value === 'object' && isBytes(value)) ? value.length : 8;
  }
  return bytes;
}

function mustRunAgain({ output }: Member): boolean {
  return output?.type === 'stale' || output?.type === 'elsewhere';
}
