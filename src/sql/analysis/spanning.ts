// Collects what a write has to do with constraints that span shards, and decides whether the shards may try it first.
//
// A shard runs a write as if no row of another key were in its way, and the client then checks that. So the shard's
// work must be undoable, and the rows that it stored must show every comparison that mattered.

import type { ResolveType } from 'sqlite3-parser';
import type { Reference, UniqueKey } from '../constraints/constraints.js';
import type { PostponedSteps } from './postponed-steps.js';

export class Spanning {
  /** The global indexes whose entries the write may change. */
  readonly indexes = new Set<UniqueKey>();
  /** The spanning foreign keys to which the write may give a child, and those from which it may take a parent. */
  readonly children = new Set<Reference>();
  readonly parents = new Set<Reference>();
  /** Set if only the client can resolve a conflict in one of `indexes`, or act on one of the foreign keys. */
  readonly inClientFor = { indexes: false, foreignKeys: false };

  /** The steps on virtual tables that the write leaves to shard 0, if it runs on another. */
  postponed: PostponedSteps | undefined;

  /** The write inserts or deletes rows that have entries, so it is unlikely to be done with one shard. */
  mustEnter = false;

  /** Whether the write may leave obligations. */
  applies(foreignKeys: boolean): boolean {
    return this.postponed !== undefined || this.hasConstraints(foreignKeys);
  }

  /** Whether the write involves any such constraint. */
  hasConstraints(foreignKeys: boolean): boolean {
    return this.indexes.size > 0 || (foreignKeys && this.children.size + this.parents.size > 0);
  }

  needsClient(foreignKeys: boolean): boolean {
    return this.inClientFor.indexes || (foreignKeys && this.inClientFor.foreignKeys);
  }

  /** Whether a shard's error is SQLite's too. SQLite looks for a parent last, but may meet other violations first. */
  trustsErrors(foreignKeys: boolean): boolean {
    return this.indexes.size === 0 && (!foreignKeys || this.parents.size === 0);
  }

  /** FAIL keeps rows, and ROLLBACK ends the transaction, before the client has checked anything. */
  noteResolutions(resolutions: ReadonlySet<ResolveType | undefined>): void {
    if (!resolutions.has('Fail') && !resolutions.has('Rollback')) return;
    this.inClientFor.indexes ||= this.indexes.size > 0;
    this.inClientFor.foreignKeys ||= this.children.size + this.parents.size > 0;
  }
}
