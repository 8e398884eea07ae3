// Keeps what is needed to undo one local transaction's writes, and its savepoints.
//
// While the transaction shares the shard, each of its operations is a SQLite transaction of its own, and the changeset
// keeps undo records. Once it has the shard to itself, one SQLite transaction spans all that follows. A speculative
// transaction has both, because it may have to be undone after SQLite has committed it.

import { SprintError } from '../../runtime/sprint-error.js';
import { Changeset, type ChangesetMark } from './changeset/changeset.js';
import type { StorageEngine } from './engine.js';
import { undo } from './replay.js';
import type { ShardSchema } from './schema/schema.js';

interface Savepoint {
  readonly mark: ChangesetMark;
  readonly schema: ShardSchema;
  /** Whether the savepoint lies inside the spanning SQLite transaction, and so is a savepoint of SQLite's too. */
  readonly native: boolean;
}

const MAX_SAVEPOINTS = 10_000;

export class UndoScope {
  readonly changeset: Changeset;
  readonly #engine: StorageEngine;
  readonly #start: Savepoint;
  readonly #savepoints: Savepoint[] = [];
  readonly #speculative: boolean;
  #spanning = false;
  #defersForeignKeys = false;

  constructor(engine: StorageEngine, speculative: boolean) {
    this.#engine = engine;
    this.#speculative = speculative;
    this.changeset = new Changeset(engine.schema.catalog.version, engine.resharding.sender);
    this.#start = { mark: this.changeset.mark(), schema: engine.schema, native: false };
  }

  /** Whether one SQLite transaction spans the operations from here on. */
  get spanning(): boolean {
    return this.#spanning;
  }

  get defersForeignKeys(): boolean {
    return this.#defersForeignKeys;
  }

  get changedCatalog(): boolean {
    return this.#engine.schema.catalog !== this.#start.schema.catalog;
  }

  /** Begins the spanning SQLite transaction. The local transaction must have the shard to itself from now on. */
  span(): void {
    if (this.#spanning) return;
    this.#engine.connection.run('BEGIN');
    this.#spanning = true;
    this.changeset.keepsUndo = this.#speculative;
  }

  deferForeignKeys(): void {
    this.span();
    this.#engine.sqlite.exec('PRAGMA defer_foreign_keys = ON');
    this.#defersForeignKeys = true;
  }

  save(): void {
    if (this.#savepoints.length >= MAX_SAVEPOINTS) {
      throw new SprintError('LIMIT', `A transaction can have ${MAX_SAVEPOINTS} savepoints open. Release some.`);
    }
    if (this.#spanning) this.#engine.connection.run('SAVEPOINT s');
    this.#savepoints.push({ mark: this.changeset.mark(), schema: this.#engine.schema, native: this.#spanning });
  }

  release(): void {
    if (this.#top().native) this.#engine.connection.run('RELEASE s');
    this.#savepoints.pop();
  }

  rollBackToSavepoint(): void {
    const defers = this.#defersForeignKeys;
    this.#returnTo(this.#top());
    if (defers) this.deferForeignKeys();
  }

  commit(): void {
    if (!this.#spanning) return;
    const engine = this.#engine;
    engine.connection.run('COMMIT');
    engine.connection.schemaTouched = false;
    engine.committedCatalog = engine.schema.catalog;
    this.#endSpan();
    if (this.changedCatalog) engine.resharding.committed();
  }

  abort(): void {
    this.#savepoints.length = 0;
    this.#returnTo(this.#start);
  }

  undoCommit(): void {
    undo(this.#engine, this.changeset.rewind(this.#start.mark));
  }

  #top(): Savepoint {
    const top = this.#savepoints.at(-1);
    if (top === undefined) throw new SprintError('SQLITE_ERROR', 'no such savepoint');
    return top;
  }

  #returnTo({ mark, schema, native }: Savepoint): void {
    const engine = this.#engine;
    if (this.#spanning) {
      if (native) engine.connection.run('ROLLBACK TO s');
      else if (engine.connection.inTransaction) engine.connection.run('ROLLBACK');
      if (!native) this.#endSpan();
      engine.rolledBackTo(schema);
    }
    const records = this.changeset.rewind(mark);
    // All the writes of a speculative transaction lie in the SQLite transaction, which has just undone them.
    if (!this.#speculative) undo(engine, records);
  }

  #endSpan(): void {
    this.#spanning = false;
    this.changeset.keepsUndo = true;
    // SQLite has cleared the flag itself. Running the pragma discards the statements that it compiled without RESTRICT.
    if (this.#defersForeignKeys) this.#engine.sqlite.exec('PRAGMA defer_foreign_keys = OFF');
    this.#defersForeignKeys = false;
  }
}
