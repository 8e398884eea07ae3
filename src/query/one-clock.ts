// A statement that spans shards reads the time once, and every database that works on it is given that time.

import type { Operation } from '../protocol/operations.js';
import type { Planned } from './plan.js';
import type { Session } from './route.js';

/** A route that runs as part of another statement keeps that statement's time. */
export function onOneClock(route: Planned): Planned {
  if (route.type !== 'distributed') return route;
  return { ...route, run: (session) => route.run(frozen(session)) };
}

function frozen(session: Session): Session {
  const now = session.wallMs;
  const stamped = (operation: Operation): Operation =>
    operation.type === 'statement' || operation.type === 'apply' ? { ...operation, now } : operation;
  return {
    wallMs: now,
    get catalog() {
      return session.catalog;
    },
    get anyShard() {
      return session.anyShard;
    },
    get remainingMs() {
      return session.remainingMs;
    },
    get defersForeignKeys() {
      return session.defersForeignKeys;
    },
    set defersForeignKeys(defers) {
      session.defersForeignKeys = defers;
    },
    send: (shard, operations) => session.send(shard, operations.map(stamped)),
    atomically: (steps) => session.atomically(steps),
    rollBack: () => session.rollBack(),
  };
}
