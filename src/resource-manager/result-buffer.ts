// Collects the results of one request's steps. They travel in one answer, so their total size has a bound (rule 10).

import type { StepResult } from '../protocol/shard-messages.js';
import { isBytes } from '../runtime/realm.js';
import { SprintError } from '../runtime/sprint-error.js';
import { bytesOf, DEFAULT_LIMITS } from '../sqlite/limits.js';

export interface ResultBuffer {
  /** The results of the group of steps that is running. */
  results: StepResult[];
  /** The size of the results of all the request's groups. */
  resultBytes: number;
}

export function addResult(buffer: ResultBuffer, result: StepResult): void {
  buffer.results.push(result);
  if (isBytes(result)) buffer.resultBytes += result.length;
  else if (result.page !== undefined) buffer.resultBytes += result.page.length;
  else for (const row of result.rows) buffer.resultBytes += bytesOf(row);
  const obligations = isBytes(result) ? undefined : result.obligations;
  if (obligations === undefined) return;
  for (const [entries, hash, key] of obligations.entries) buffer.resultBytes += bytesOf([entries, hash, key]);
  for (const { child, tuple } of obligations.references) buffer.resultBytes += child.length + bytesOf(tuple);
  for (const [sql, params] of obligations.virtualWrites) buffer.resultBytes += sql.length + bytesOf(params);
}

/** Refuses to go on if the results are too large. Call it before a step: one that has written cannot be refused. */
export function checkRoom({ resultBytes }: ResultBuffer): void {
  if (resultBytes <= DEFAULT_LIMITS.resultBytes) return;
  const limit = `${DEFAULT_LIMITS.resultBytes / 2 ** 20} MB`;
  throw new SprintError('LIMIT', `The results of statements sent together exceed ${limit}. Send fewer at once.`);
}
