// Tells the shards when a statement runs under `PRAGMA legacy_alter_table`, which is the state of one Database.

import type { Operation } from '../../protocol/operations.js';
import type { Planned } from '../plan.js';
import { editingOperations } from '../route.js';

export function underLegacyAlter(route: Planned): Planned {
  if (route.type !== 'distributed') return route;
  const flagged = (operation: Operation): Operation =>
    operation.type === 'statement' ? { ...operation, legacyAlter: true } : operation;
  return { ...route, run: (access) => route.run(editingOperations(access, flagged)) };
}
