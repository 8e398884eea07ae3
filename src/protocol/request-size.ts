// Estimates how much memory a request takes, without encoding it.

import { bytesOf } from '../sqlite/limits.js';
import type { TableImages } from './operations.js';
import type { Body, Step } from './shard-messages.js';

/** Requests and answers below this size need no byte budget: the limit on their number bounds them well enough. */
export const LARGE_BYTES = 16 * 1024;

export function bytesOfBody(body: Body): number {
  if (body.type === 'run') return bytesOfSteps(body.steps);
  let bytes = 0;
  if (body.type === 'execute') for (const steps of body.groups) bytes += bytesOfSteps(steps);
  return bytes;
}

export function bytesOfSteps(steps: readonly Step[]): number {
  let bytes = 0;
  for (const step of steps) bytes += bytesOfStep(step);
  return bytes;
}

export function bytesOfStep(step: Step): number {
  if (step.type === 'statement')
    return step.sql.length + bytesOf(step.params) + (step.lent ? bytesOfLent(step.lent) : 0);
  if (step.type === 'call') return step.args.length;
  if (step.type === 'reshard') return 'page' in step.action ? step.action.page.length : 0;
  let bytes = 0;
  if (step.type === 'refill') for (const row of step.rows) bytes += bytesOf(row);
  if (step.type === 'enter') for (const [entries, hash, key] of step.changes) bytes += bytesOf([entries, hash, key]);
  if (step.type === 'look up') return bytesOf(step.hashes);
  if (step.type !== 'apply') return bytes;
  for (const { rows } of step.images) {
    for (const { before = [], after = [] } of rows) bytes += bytesOf(before) + bytesOf(after);
  }
  return bytes;
}

function bytesOfLent(images: TableImages[]): number {
  return bytesOfStep({ type: 'apply', images });
}
