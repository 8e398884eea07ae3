// Decides whether a write can postpone all that it does with virtual tables. virtual-steps.ts says what that means.

import type { AstNode, ResolveType } from 'sqlite3-parser';
import type { Source } from '../binder/query.js';
import { Resolver } from '../binder/resolver.js';
import { Write } from '../binder/write.js';
import type { Schema, Trigger } from '../catalog/schema.js';
import { fold } from '../names.js';
import { functionOf } from '../syntax/functions.js';
import { contains } from '../syntax/tree.js';
import { virtualStepsOf } from './virtual-steps.js';

export interface PostponedSteps {
  /** For each step's id, its text for shard 0. */
  readonly texts: ReadonlyMap<string, string>;
  /** It does not matter in which order the rows of different shards fire the steps. */
  readonly commute: boolean;
}

/** A change to a table or view, with the conflict resolution that it imposes on the steps of its triggers. */
type Event = readonly [kind: Write['kind'], name: string, policy: ResolveType | undefined];

/** Returns undefined if the write fires no such step, or if it could tell that one has been postponed. */
export function postponedStepsOf(schema: Schema, write: Write): PostponedSteps | undefined {
  if (!schema.hasVirtualTables || schema.isVirtual(write.name)) return undefined;
  if (write.blocks.some(({ sources }) => sources.some(isVirtual))) return undefined;
  const texts = new Map<string, string>();
  const events = new Map<string, Event>();
  const add = (more: readonly Event[]): void => {
    for (const event of more) events.set(fold(event.join()), event);
  };
  let commute = true;
  add(eventsOf(write, undefined));
  for (const event of events.values()) {
    const [kind, name, policy] = event;
    // FAIL keeps the rows before it, and a statement that fails reports no steps.
    if (policy === 'Fail' || schema.table(name)?.resolutions.has('Fail')) return undefined;
    add(actionsOf(schema, event));
    for (const trigger of schema.triggersOn(name)) {
      if (!fold(trigger.create.event.type).startsWith(kind)) continue;
      const { writes, sources } = resolved(schema, trigger);
      const steps = virtualStepsOf(schema, trigger);
      if (contains(trigger.create, noticesDelay) || writes.some((each) => each.resolution === 'Fail')) return undefined;
      if (sources.some((source) => isVirtual(source) && !writes.some(({ target }) => target === source)))
        return undefined;
      for (const each of writes) {
        if (!schema.isVirtual(each.name)) {
          add(eventsOf(each, policy));
          continue;
        }
        const step = steps.find(({ node }) => node === each.node);
        // An index with external content ignores the resolution.
        const sql = step?.sqlFor((step.target.content === undefined && (policy ?? each.resolution)) || 'Abort');
        // A step's record does not tell under which resolution it ran, so there must be only one.
        if (step === undefined || sql === undefined || (texts.get(step.id) ?? sql) !== sql) return undefined;
        texts.set(step.id, sql);
        commute &&= step.commutes;
      }
    }
  }
  return texts.size > 0 ? { texts, commute } : undefined;
}

/** A DELETE imposes no resolution, and the update of an upsert imposes ABORT. */
function eventsOf({ kind, name, resolution, updates }: Write, inherited: ResolveType | undefined): Event[] {
  const own: Event = [kind, name, kind === 'delete' ? undefined : (inherited ?? resolution)];
  return kind === 'insert' && updates ? [own, ['update', name, 'Abort']] : [own];
}

/** The foreign-key actions that an event may set off, also through the rows that REPLACE deletes. */
function actionsOf(schema: Schema, [kind, name, policy]: Event): Event[] {
  const table = schema.table(name);
  const deletes = kind === 'delete' || policy === 'Replace' || table?.resolutions.has('Replace');
  return (table ? schema.foreignKeysTo(table) : []).flatMap(({ child, onDelete, onUpdate }): Event[] => {
    const updates = (deletes && onDelete.startsWith('Set')) || (kind === 'update' && /^(Set|Cascade)/.test(onUpdate));
    return [
      ...(deletes && onDelete === 'Cascade' ? [['delete', child.name, undefined] as const] : []),
      ...(updates ? [['update', child.name, 'Abort'] as const] : []),
    ];
  });
}

function resolved(schema: Schema, { sql, create }: Trigger): { writes: Write[]; sources: readonly Source[] } {
  const resolver = new Resolver(schema);
  const root = resolver.blank(sql, undefined, undefined);
  resolver.expression(root, create.whenClause);
  const writes = create.commands.flatMap((command) => {
    if (command.type !== 'SelectTriggerCmd') return new Write(resolver, command, sql, root);
    resolver.subquery(root, command.select);
    return [];
  });
  return { writes, sources: resolver.sources };
}

function noticesDelay(node: AstNode): boolean {
  return functionOf(node) === 'last_insert_rowid' || (node.type === 'RaiseExpr' && node.resolve === 'Fail');
}

function isVirtual({ relation }: Source): boolean {
  return relation.type === 'opaque';
}
