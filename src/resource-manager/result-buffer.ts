// The results of one request, as they come in. They share one answer, so together they have a bound (rule 10).

import type { StepResult } from '../protocol/shard-messages.js';
import { isBytes } from '../runtime/realm.js';
import { SprintError } from '../runtime/sprint-error.js';
import { bytesOf, DEFAULT_LIMITS } from '../sqlite/limits.js';

export interface ResultBuffer {
  /** Of the group of steps that is running. */
  results: StepResult[];
  /** Of all the request's groups. */
  resultBytes: number;
}

export function addResult(buffer: ResultBuffer, result: StepResult): void {
  buffer.results.push(result);
  if (isBytes(result)) buffer.resultBytes += result.length;
  else if (result.page !== undefined) buffer.resultBytes += result.page.length;
  else for (const row of result.rows) buffer.resultBytes += bytesOf(row);
}

/** Before a step, since one that has written cannot be refused afterwards. */
export function checkRoom({ resultBytes }: ResultBuffer): void {
  if (resultBytes <= DEFAULT_LIMITS.resultBytes) return;
  const limit = `${DEFAULT_LIMITS.resultBytes / 2 ** 20} MB`;
  throw new SprintError('LIMIT', `The results of statements sent together exceed ${limit}. Send fewer at once.`);
}
