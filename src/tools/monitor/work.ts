// Picks from the system tables what the dashboard shows: the slowest statements, and who blocks whom. It reads them
// without SQL, so that a table of the application's cannot hide one.

import { Database } from '../../client/database.js';
import type { Config } from '../../cluster/config/config.js';
import { dialCluster } from '../../cluster/connect/dial.js';
import type { SystemTable } from '../../protocol/inspection-messages.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { type ActivityRow, readSystemTable, type StatementRow } from '../../transaction-manager/requests/survey.js';

const MAX_STATEMENTS = 10;
const MAX_TRANSACTIONS = 20;
/** A statement that has run this long is listed even if nobody waits for its locks, since it holds up its whole node. */
const LONG_MS = 1000;
/** It is longer than a round of questions, after which `sprintdb_activity` does without a silent node. */
const TIMEOUT_MS = 3000;

export interface SlowStatement {
  readonly statement: string;
  readonly calls: number;
  readonly conflicts: number;
  readonly meanMs: number | null;
  readonly maxMs: number;
  readonly totalMs: number;
}

export interface InvolvedTransaction {
  readonly id: string;
  readonly client: string | null;
  readonly ageMs: number | null;
  readonly state: string;
  readonly statement: string | null;
  readonly waitsFor: string | null;
  /** How many transactions wait for this one. */
  readonly blocks: number;
}

export interface Blocking {
  /** Those that wait for nobody come first, since ending one of them frees the rest. */
  readonly transactions: readonly InvolvedTransaction[];
  readonly omitted: number;
  /** The shards whose nodes have not answered, as a list in a text. */
  readonly silentShards: string | null;
}

/** Each part is null if the data nodes did not tell it in time. */
export interface Work {
  readonly slowest: readonly SlowStatement[] | null;
  readonly blocking: Blocking | null;
}

export class WorkReader {
  readonly #config: Config;
  #database: Database | undefined;
  readonly #closing = new AbortController();

  constructor(config: Config) {
    this.#config = config;
  }

  async read(): Promise<Work> {
    this.#database ??= new Database(await dialCluster(this.#config));
    const { client } = Database.managerOf(this.#database);
    const limits = { deadlineMs: client.clock.nowMs() + TIMEOUT_MS, signal: this.#closing.signal };
    const rowsOf = <Row>(table: SystemTable): Promise<Row[] | null> =>
      readSystemTable(client, table, limits).then(
        ({ rows }) => rows as Row[],
        (error: unknown) => (error instanceof SprintError ? null : Promise.reject(error)),
      );
    const [statements, activity] = await Promise.all([
      rowsOf<StatementRow>('sprintdb_statements'),
      rowsOf<ActivityRow>('sprintdb_activity'),
    ]);
    // A client that has been refused stays failed, and the next read needs a new one.
    if (client.failure !== undefined) await this.disconnect();
    return { slowest: statements && slowestOf(statements), blocking: activity && blockingOf(activity) };
  }

  /** Ends the read that is under way, and makes every later one fail at once. */
  interrupt(): void {
    this.#closing.abort();
  }

  async disconnect(): Promise<void> {
    await this.#database?.close();
    this.#database = undefined;
  }
}

function slowestOf(rows: readonly StatementRow[]): SlowStatement[] {
  return rows
    .filter(([, calls]) => calls > 0)
    .map(([statement, calls, , , conflicts, , totalMs, maxMs, meanMs]) => ({
      statement,
      calls,
      conflicts,
      meanMs,
      maxMs,
      totalMs,
    }))
    .sort((one, other) => other.maxMs - one.maxMs)
    .slice(0, MAX_STATEMENTS);
}

/** The rows come with the oldest transaction first. */
export function blockingOf(rows: readonly ActivityRow[]): Blocking {
  const waiters = new Map<string | null, number>();
  for (const [, , , , , , waitsFor] of rows) waiters.set(waitsFor, (waiters.get(waitsFor) ?? 0) + 1);
  const involved = rows.flatMap(([id, client, ageMs, state, statement, statementMs, waitsFor]) => {
    const blocks = waiters.get(id) ?? 0;
    const isLong = state === 'running' && (statementMs ?? 0) >= LONG_MS;
    const isInvolved = id !== null && (waitsFor !== null || blocks > 0 || isLong);
    return isInvolved ? [{ id, client, ageMs, state, statement, waitsFor, blocks }] : [];
  });
  involved.sort((one, other) => Number(one.waitsFor !== null) - Number(other.waitsFor !== null));
  return {
    transactions: involved.slice(0, MAX_TRANSACTIONS),
    omitted: Math.max(0, involved.length - MAX_TRANSACTIONS),
    silentShards: rows.find(([id]) => id === null)?.[7] ?? null,
  };
}
