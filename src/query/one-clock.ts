// A statement that spans shards reads the time once, and every database that works on it is given that time.

import type { Operation } from '../protocol/operations.js';
import type { Planned } from './plan.js';
import { editingOperations, type ShardAccess } from './route.js';

/** A route that runs as part of another statement keeps that statement's time. */
export function onOneClock(route: Planned): Planned {
  if (route.type !== 'distributed') return route;
  return { ...route, run: (access) => route.run(frozen(access)) };
}

function frozen(access: ShardAccess): ShardAccess {
  const now = access.wallMs;
  const stamped = (operation: Operation): Operation =>
    operation.type === 'statement' || operation.type === 'apply' ? { ...operation, now } : operation;
  return editingOperations(access, stamped, now);
}
