// The replicas from which a node answers snapshot reads. They live on a thread of their own, so that a long statement
// holds up neither the shards that the node serves nor a standby that has to take over. This class is that thread's
// whole state. It runs one command at a time, and knows nothing of cuts.

import type { Operation, OperationResult } from '../../protocol/operations.js';
import type { GroupOutput } from '../../protocol/shard-messages.js';
import type { ReadOutcome, StandbyRead } from '../../protocol/standby-messages.js';
import { encode } from '../../runtime/codec.js';
import { invariant } from '../../runtime/invariant.js';
import type { Cancel, Clock } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { missingFunctionIn } from '../../sql/user-functions/user-functions.js';
import { Replica } from '../replica.js';
import { addResult, checkRoom, type ResultBuffer } from '../result-buffer.js';
import { failed } from '../step-runner.js';
import type { LocalTransaction } from '../storage/local-transaction.js';
import type { ShardIdentity } from '../storage/shard-database.js';

export type ReadCommand = { readonly copy: number } & (
  | { readonly type: 'load'; readonly identity: ShardIdentity; readonly path: string | undefined }
  | { readonly type: 'apply'; readonly updates: readonly Uint8Array[] }
  | { readonly type: 'read'; readonly reader: string; readonly read: StandbyRead }
  /** Frees the rows that the reader has left spooled. */
  | { readonly type: 'end'; readonly reader: string }
  | { readonly type: 'drop' }
);

/** The thread on which a node's `ReadReplicas` run. */
export interface ReadThread {
  /** Commands run in order. A cancelled one may or may not run, and is cut short if it is a read or a load. */
  run(command: ReadCommand, done: (result: Uint8Array | undefined | Error) => void): Cancel;
  /** Whether the machine has the memory for another replica of this size. */
  hasRoomFor(bytes: number): boolean;
}

/** The thread's clock jumps past this time to cut a command short. */
const NO_DEADLINE_MS = Number.MAX_SAFE_INTEGER;
const NOTHING: OperationResult = { columns: [], rows: [], changes: 0, lastInsertRowid: 0 };
const NEEDS_SERVER = Symbol('needs server');

interface Copy {
  readonly replica: Replica;
  readonly readers: Map<string, LocalTransaction>;
}

export class ReadReplicas {
  readonly #clock: Pick<Clock, 'nowMs'>;
  readonly #copies = new Map<number, Copy>();

  constructor(clock: Pick<Clock, 'nowMs'>) {
    this.#clock = clock;
  }

  /** For a read, returns the encoded `ReadOutcome`. After an exception, the copy must be dropped. */
  run(command: ReadCommand): Uint8Array | undefined {
    const copy = this.#copies.get(command.copy);
    if (command.type === 'load' || command.type === 'drop') {
      this.#drop(command.copy);
      if (command.type === 'load') this.#load(command.copy, command.identity, command.path);
    } else if (command.type === 'end') {
      copy?.readers.get(command.reader)?.abort();
      copy?.readers.delete(command.reader);
    } else {
      invariant(copy, 'a copy is loaded before it is used');
      if (command.type === 'read') return encode(read(copy, command.reader, command.read));
      copy.replica.apply(command.updates);
    }
    return undefined;
  }

  close(): void {
    for (const id of this.#copies.keys()) this.#drop(id);
  }

  #load(id: number, identity: ShardIdentity, path: string | undefined): void {
    const keep = (replica: Replica): void => void this.#copies.set(id, { replica, readers: new Map() });
    if (path === undefined) return keep(Replica.create(identity, this.#clock));
    const steps = Replica.load(path, identity, this.#clock);
    for (let step = steps.next(); ; step = steps.next()) {
      if (step.done) return keep(step.value);
      if (this.#clock.nowMs() > NO_DEADLINE_MS) steps.throw(new SprintError('TIMEOUT', 'The load was cut short.'));
    }
  }

  #drop(id: number): void {
    const copy = this.#copies.get(id);
    this.#copies.delete(id);
    for (const local of copy?.readers.values() ?? []) local.abort();
    copy?.replica.close();
  }
}

function read({ replica, readers }: Copy, reader: string, request: StandbyRead): ReadOutcome {
  const { catalog } = replica.database;
  if (catalog.shards > request.shards) return { type: 'resharded', catalog };
  if (request.catalog !== null && request.catalog !== catalog.version) {
    return { type: 'outputs', outputs: request.groups.map(() => ({ type: 'stale', catalog })) };
  }
  const local = readers.get(reader) ?? replica.database.begin('interactive');
  readers.set(reader, local);
  const buffer: ResultBuffer = { results: [], resultBytes: 0 };
  try {
    return { type: 'outputs', outputs: request.groups.map((group) => runGroup(local, group, buffer)) };
  } catch (thrown) {
    if (thrown === NEEDS_SERVER) return { type: 'needs-server' };
    throw thrown;
  }
}

function runGroup(local: LocalTransaction, group: readonly Operation[], buffer: ResultBuffer): GroupOutput {
  buffer.results = [];
  try {
    for (const operation of group) {
      checkRoom(buffer);
      addResult(buffer, runOperation(local, operation));
    }
    return { type: 'results', results: buffer.results };
  } catch (error) {
    if (!(error instanceof SprintError)) throw error;
    // The application's functions cannot be passed to a thread, and its module may no longer hold the same code.
    if (missingFunctionIn(error) !== undefined) throw NEEDS_SERVER;
    return failed(error);
  }
}

function runOperation(local: LocalTransaction, operation: Operation): OperationResult {
  const { type } = operation;
  // Nothing is ever written here, so a savepoint has nothing to undo.
  if (type === 'savepoint' || type === 'release' || type === 'rollback') return NOTHING;
  const statement = type === 'statement' ? local.prepare(operation.sql).compiled : undefined;
  const onlyReads = statement
    ? statement.kind === 'data' && statement.query.readonly
    : type === 'fetch' || type === 'look up' || type === 'count entries';
  if (!onlyReads) throw NEEDS_SERVER;
  return local.run(operation, NO_DEADLINE_MS);
}
