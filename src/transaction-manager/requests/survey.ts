// Puts a question to all the data nodes that hold shards, to read a system table or to cancel a transaction.

import {
  ACTIVITY_STATES,
  type InspectionReply,
  type NodeRows,
  type Question,
  type SystemTable,
} from '../../protocol/inspection-messages.js';
import { groupBy } from '../../query/plan.js';
import { cancelled } from '../../runtime/abort.js';
import type { NodeId } from '../../runtime/network.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Value } from '../../sql/values.js';
import type { ClusterClient } from './cluster-client.js';

/** After this long, the directory is asked again whether a silent node still serves. */
const ROUND_MS = 2000;
const LONG_ROUND_MS = 10_000;

export interface Limits {
  readonly deadlineMs: number;
  readonly signal?: AbortSignal | undefined;
}

/** A row of `sprintdb_activity`. The one that stands for nodes that have not answered has only a state and shards. */
export type ActivityRow = [
  id: string | null,
  client: string | null,
  ageMs: number | null,
  state: string,
  statement: string | null,
  statementMs: number | null,
  waitsFor: string | null,
  shards: string,
];

export type StatementRow = [...NodeRows['sprintdb_statements'], meanMs: number | null];

interface Survey {
  readonly replies: InspectionReply[];
  /** The shards whose nodes have not answered. */
  readonly silent: number[];
}

/** Returns whether a shard has stopped the transaction. */
export async function cancelAnywhere(client: ClusterClient, id: string, limits: Limits): Promise<boolean> {
  const hasStopped = ({ replies }: Survey): boolean => replies.some(({ rows }) => rows.length > 0);
  return hasStopped(await survey(client, { type: 'cancel', ids: [id] }, limits, hasStopped));
}

export async function readSystemTable(
  client: ClusterClient,
  table: SystemTable,
  limits: Limits,
): Promise<{ rows: Value[][]; isShadowed: boolean }> {
  const { replies, silent } =
    table === 'sprintdb_tables'
      ? await surveyEachShard(client, limits)
      : // A node that hangs must not hide the activity of the others.
        await survey(client, { type: 'inspect', table }, limits, () => table === 'sprintdb_activity');
  const rows = replies.flatMap((reply) => reply.rows);
  const isShadowed = replies.some((reply) => reply.isShadowed);
  if (table === 'sprintdb_activity')
    return { rows: mergeActivity(rows as NodeRows[typeof table][], silent), isShadowed };
  if (table === 'sprintdb_statements') return { rows: mergeStatements(rows as NodeRows[typeof table][]), isShadowed };
  return { rows: rows as Value[][], isShadowed };
}

/** Asks until every node has answered, or until the answers of a whole round `suffice`. */
async function survey(
  client: ClusterClient,
  question: Question,
  limits: Limits,
  suffice: (survey: Survey) => boolean,
): Promise<Survey> {
  const answers = new Map<NodeId, InspectionReply>();
  for (;;) {
    const { shards } = await client.directory.status(remainingMs(client, limits), undefined, limits.signal);
    const silentFor = ({ node, standbys }: (typeof shards)[number]): NodeId[] =>
      [node ?? [], standbys].flat().filter((each) => !answers.has(each));
    const unasked = new Set(shards.flatMap(silentFor));
    const replies = await Promise.all(Array.from(unasked, (node) => askForOneRound(client, node, question, limits)));
    for (const reply of replies) if (reply) answers.set(reply.node, reply);
    const silent = shards.filter((shard) => silentFor(shard).length > 0).map(({ id }) => id);
    const result = { replies: [...answers.values()], silent };
    if (silent.length > 0 && limits.signal?.aborted) throw noAnswer(client, silent, limits);
    if (silent.length === 0 || (client.failure === undefined && suffice(result))) return result;
    if (client.failure || client.clock.nowMs() >= limits.deadlineMs) throw noAnswer(client, silent, limits);
  }
}

/** Measuring a shard holds up its node, so the next one is asked only afterwards, and other requests get in between. */
async function surveyEachShard(client: ClusterClient, limits: Limits): Promise<Survey> {
  const replies: InspectionReply[] = [];
  for (;;) {
    const { shards } = await client.directory.status(
      remainingMs(client, limits),
      (status) => status.shards.every(({ node }) => node !== null),
      limits.signal,
    );
    for (const { id, node } of shards.slice(replies.length)) {
      const question = { type: 'inspect', table: 'sprintdb_tables', shard: id } as const;
      const reply = node === null ? undefined : await askForOneRound(client, node, question, limits, LONG_ROUND_MS);
      if (reply === undefined) break;
      replies.push(reply);
    }
    if (replies.length >= shards.length) return { replies, silent: [] };
    if (client.failure || limits.signal?.aborted || client.clock.nowMs() >= limits.deadlineMs)
      throw noAnswer(client, [replies.length], limits);
  }
}

function askForOneRound(
  client: ClusterClient,
  node: NodeId,
  question: Question,
  limits: Limits,
  roundMs = ROUND_MS,
): Promise<InspectionReply | undefined> {
  return client.inspections.ask(node, question, Math.min(roundMs, remainingMs(client, limits)), limits.signal);
}

function remainingMs({ clock }: ClusterClient, { deadlineMs }: Limits): number {
  return Math.max(1, Math.ceil(deadlineMs - clock.nowMs()));
}

function noAnswer(client: ClusterClient, shards: readonly number[], { signal }: Limits): SprintError {
  if (signal?.aborted) return cancelled(signal, 'has stopped waiting for the data nodes');
  const message = `The node of shard ${shards.join(', ')} did not answer before the deadline. Check "sprintdb status".`;
  return client.failure ?? new SprintError('TIMEOUT', message);
}

/** Makes one row of each transaction's rows on its shards. The oldest transaction comes first. */
function mergeActivity(rows: NodeRows['sprintdb_activity'][], silent: readonly number[]): ActivityRow[] {
  const rankOf = ([, , , state]: NodeRows['sprintdb_activity']): number => ACTIVITY_STATES.indexOf(state);
  rows.sort((one, other) => other[2] - one[2]);
  const merged = Array.from(groupBy(rows, ([id]) => id).values(), (parts): ActivityRow => {
    const ageMs = parts[0]?.[2] ?? 0;
    // Of the parts in the same state, the one that has had the latest statement speaks for the transaction.
    const [id, client, , state, statement, statementMs] = parts.reduce((best, part) =>
      (rankOf(part) - rankOf(best) || part[5] - best[5]) < 0 ? part : best,
    );
    const waitsFor = parts.find((part) => part[6] !== null)?.[6] ?? null;
    const shards = parts.map((part) => part[7]).sort((one, other) => one - other);
    return [id, client, ageMs, state, statement, Math.round(statementMs), waitsFor, shards.join(', ')];
  });
  if (silent.length === 0) return merged;
  return [[null, null, null, 'no answer', null, null, null, silent.join(', ')], ...merged];
}

function mergeStatements(rows: NodeRows['sprintdb_statements'][]): StatementRow[] {
  const rounded = (ms: number): number => Math.round(ms * 1000) / 1000;
  return Array.from(
    groupBy(rows, ([statement]) => statement),
    ([statement, parts]): StatementRow => {
      const sum = (column: 1 | 2 | 3 | 4 | 5 | 6): number => parts.reduce((total, part) => total + part[column], 0);
      const [calls, waitMs, totalMs] = [sum(1), sum(5), sum(6)];
      const maxMs = Math.max(...parts.map((part) => part[7]));
      const meanMs = calls === 0 ? null : rounded(totalMs / calls);
      return [statement, calls, sum(2), sum(3), sum(4), rounded(waitMs), rounded(totalMs), rounded(maxMs), meanMs];
    },
  );
}
