// Answers EXPLAIN ANALYZE. It runs the statement, times what that sends to the shards, and undoes what it has written.
// The steps are those that really ran, which differ from EXPLAIN's when a plan gives way to another.

import type { Token } from 'sqlite3-parser';
import type { Operation, OperationResult } from '../protocol/operations.js';
import type { Value } from '../sql/values.js';
import { stepsOf } from './explain.js';
import { distributed, NO_RESULT, type Planned, runRoute } from './plan.js';
import { type ShardAccess, type StatementResult, withOverrides } from './route.js';

/** Further steps are added up in one row. */
const MAX_STEPS = 200;

/** Measures for how long at least one of several overlapping things is under way. */
class Stopwatch {
  ms = 0;
  #open = 0;

  start(nowMs: number): void {
    if (this.#open++ === 0) this.ms -= nowMs;
  }

  stop(nowMs: number): void {
    if (--this.#open === 0) this.ms += nowMs;
  }
}

/** The round trips that carried the same operations. */
interface Step {
  readonly name: string;
  readonly shards: Set<number>;
  readonly time: Stopwatch;
  rows: number;
}

/** Thrown to undo the statement. */
class Undo {
  constructor(readonly result: StatementResult) {}
}

/** Returns the statement after EXPLAIN ANALYZE. In SQLite, those words before a name explain an ANALYZE. */
export function analyzedIn(sql: string, tokens: readonly Token[]): string | undefined {
  const first = tokens.findIndex(({ text }) => text !== ';');
  const start = tokens.slice(first, first + 3).map(({ text }) => text);
  const isAnalyzed = /^EXPLAIN ANALYZE (SELECT|VALUES|WITH|INSERT|REPLACE|UPDATE|DELETE)$/i.test(start.join(' '));
  return isAnalyzed ? sql.slice(tokens[first + 2]?.span.offset) : undefined;
}

export function analyzePlan(route: Planned): Planned {
  return distributed(
    route.type !== 'control' && route.writes,
    () => stepsOf(route),
    async (access) => ({
      ...NO_RESULT,
      columns: ['step', 'shards', 'detail', 'rows', 'ms'],
      rows: await analyze(access, route),
    }),
  );
}

async function analyze(access: ShardAccess, route: Planned): Promise<Value[][]> {
  const nowMs = (): number => -access.remainingMs;
  const planned = new Map(stepsOf(route).map(([name, , detail]) => [detail, name]));
  const steps = new Map<string, Step>();
  const [total, onShards] = [new Stopwatch(), new Stopwatch()];

  const stepFor = (operations: readonly Operation[]): Step => {
    const described = [...new Set(operations.map(detailOf))].join('; ');
    const detail = steps.size < MAX_STEPS || steps.has(described) ? described : 'the other steps';
    const [{ type } = { type: 'statement' }] = operations;
    const name = planned.get(detail) ?? (type === 'statement' ? 'run' : type);
    const step = steps.get(detail) ?? { name, shards: new Set<number>(), time: new Stopwatch(), rows: 0 };
    steps.set(detail, step);
    return step;
  };
  const send: ShardAccess['send'] = async (shard, operations) => {
    const step = stepFor(operations);
    step.shards.add(shard);
    for (const time of [step.time, onShards]) time.start(nowMs());
    try {
      const results = await access.send(shard, operations);
      for (const [index, result] of results.entries()) step.rows += rowsOf(operations[index], result);
      return results;
    } finally {
      for (const time of [step.time, onShards]) time.stop(nowMs());
    }
  };
  const run = async (): Promise<StatementResult> => {
    total.start(nowMs());
    const result = await runRoute(withOverrides(access, { send }), route);
    total.stop(nowMs());
    return result;
  };

  const result = await (route.type !== 'control' && route.writes ? undoing(access, run) : run());
  const rows = rowsOf(undefined, result);
  const rounded = (ms: number): number => Math.round(Math.max(ms, 0) * 1000) / 1000;
  const sent = Array.from(steps, ([detail, step]): Value[] => {
    const shards = [...step.shards].sort((one, other) => one - other).join(', ');
    return [step.name, shards, detail, step.rows, rounded(step.time.ms)];
  });
  const finish = stepsOf(route).findLast(([name]) => name === 'finish')?.[2] ?? null;
  const inClient = route.type === 'direct' ? [] : [['finish', 'client', finish, rows, rounded(total.ms - onShards.ms)]];
  return [...sent, ...inClient, ['total', null, null, rows, rounded(total.ms)]];
}

function undoing(access: ShardAccess, run: () => Promise<StatementResult>): Promise<StatementResult> {
  return access
    .atomically(async (): Promise<never> => {
      throw new Undo(await run());
    })
    .catch((thrown: unknown) => (thrown instanceof Undo ? thrown.result : Promise.reject(thrown)));
}

function detailOf(operation: Operation): string {
  if (operation.type === 'statement') return operation.sql;
  return operation.type === 'apply'
    ? `rows of ${operation.images.map(({ table }) => table).join(', ')}`
    : operation.type;
}

function rowsOf(operation: Operation | undefined, result: Pick<OperationResult, 'rows' | 'changes'>): number {
  if (operation?.type === 'apply') return operation.images.reduce((sum, { rows }) => sum + rows.length, 0);
  return result.changes || result.rows.length;
}
