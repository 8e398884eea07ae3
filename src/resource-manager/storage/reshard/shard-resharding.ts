// A shard's part in a reshard. It carries out the actions of protocol/reshard-operations.ts, and replays those that
// are logged as a whole. docs/resharding.md describes how they fit together.

import type { ActionOf, ReshardAction, ReshardAnswers } from '../../../protocol/reshard-operations.js';
import { unreachable } from '../../../runtime/invariant.js';
import { isThrownBySqlite } from '../../../runtime/realm.js';
import { SprintError } from '../../../runtime/sprint-error.js';
import type { Catalog } from '../../../sql/catalog/catalog.js';
import { catalogAfterStage } from '../../../sql/catalog/resharding.js';
import type { Changeset } from '../changeset/changeset.js';
import { isSqlitesOwn } from '../schema/schema.js';
import type { EngineParts } from './engine-parts.js';
import { floorsAfter, type Handover, readHandover, takeOver } from './handover.js';
import { receivePage } from './page.js';
import { describe, reset } from './reset.js';
import { measure } from './scan.js';
import { Sender } from './sender.js';
import { Switcher } from './switcher.js';
import { createTransferTables, dropTransferTables } from './transfer-tables.js';

type LoggedAction = ActionOf<'reset' | 'advance'>;

export class ShardResharding {
  readonly switcher: Switcher;
  readonly #engine: EngineParts;
  #sender: Sender | undefined;

  constructor(engine: EngineParts) {
    this.#engine = engine;
    this.switcher = new Switcher(engine);
  }

  /** It is defined while this incarnation is the source of a transfer, and must then hear of every changed row. */
  get sender(): Sender | undefined {
    const sender = this.#sender;
    if (sender === undefined) return undefined;
    const has = ({ resharding }: Catalog): boolean => resharding?.transfer?.id === sender.transfer.id;
    if (!has(this.#engine.schema.catalog) && !has(this.#engine.committedCatalog)) this.#sender = undefined;
    return this.#sender;
  }

  /** The caller holds the locks of the action's footprint. For `reset` and `advance`, it undoes a failure. */
  run(action: ReshardAction, changeset: Changeset): ReshardAnswers[ReshardAction['type']] {
    const { connection, limits, schema, shard } = this.#engine;
    const { catalog } = schema;
    if ('transfer' in action && action.transfer !== catalog.resharding?.transfer?.id) throw outdated();
    switch (action.type) {
      case 'lock':
        return catalog.version;
      case 'survey':
        return {
          catalog: shard === 0 ? catalog : undefined,
          sizeBytes: connection.sizeBytes,
          limitBytes: limits.shardBytes,
          copiedRows: this.sender?.copiedRows ?? 0,
        };
      case 'measure':
        return measure(schema, action.cursor);
      case 'describe':
        return JSON.stringify(describe(schema));
      case 'gather':
        return this.#gather(action, changeset);
      case 'receive':
        this.#checkDestination();
        this.#receive(action, changeset);
        return null;
      case 'prepare':
        this.#checkDestination();
        // A rollback would take the rows out again, unknown to the switcher.
        if (connection.inTransaction) throw outdated();
        return this.switcher.prepare(action.below, action.stamp);
      case 'sweep':
        return this.switcher.sweep();
      case 'hand over':
        if (!this.#completeSender().hasNoneAfter(action.sent)) throw outdated();
        return JSON.stringify(readHandover(this.#engine));
      case 'reset':
      case 'advance':
        this.#apply(action, true);
        changeset.reshard(JSON.stringify(action));
        return null;
      default:
        return unreachable(action);
    }
  }

  /** Call it once a change of the catalog has committed. SQLite would keep the pages of a retired shard's rows. */
  committed(): void {
    const { rewriter, schema, shard, sqlite } = this.#engine;
    if (
      shard < schema.catalog.shards ||
      schema.catalog.resharding ||
      schema.rows.some(({ name }) => !isSqlitesOwn(name))
    )
      return;
    sqlite.exec('VACUUM');
    rewriter.reload();
    this.#engine.adopt(schema.catalog, schema.floors);
  }

  replay(record: string): void {
    this.#apply(JSON.parse(record), false);
  }

  #gather(action: ActionOf<'gather'>, changeset: Changeset): ReshardAnswers['gather'] {
    const sender = this.#completeSender();
    // A shard that is full needs a reshard most.
    return this.#engine.connection.withoutSizeLimit(() =>
      this.#writing(changeset, () => sender.gather(changeset, action)),
    );
  }

  #receive({ page }: ActionOf<'receive'>, changeset: Changeset): void {
    const { limits, schema, shard } = this.#engine;
    try {
      this.#writing(changeset, () => receivePage(schema, changeset, page));
    } catch (error) {
      if (!isThrownBySqlite(error) || error.code !== 'SQLITE_FULL') throw error;
      throw new SprintError(
        'SQLITE_FULL',
        `Shard ${shard} has reached its limit of ${limits.shardBytes / 2 ** 20} MB.`,
      );
    }
  }

  #apply(action: LoggedAction, isServing: boolean): void {
    const engine = this.#engine;
    const { catalog } = engine.schema;
    if (action.type === 'reset') {
      if (engine.shard < catalog.shards) throw outdated();
      return reset(engine, action.description === undefined ? undefined : JSON.parse(action.description));
    }
    const { stage, handover } = action;
    const after = catalogAfterStage(catalog, stage);
    if (after === undefined || (stage.type === 'switch' && handover === undefined)) throw outdated();
    if (stage.type === 'switch') return this.#switch(after, stage.below, JSON.parse(handover ?? ''), isServing);
    const transfer = after.resharding?.transfer;
    dropTransferTables(engine.connection, engine.schema);
    engine.connection.withoutSizeLimit(() => {
      if (transfer) createTransferTables(engine.connection, engine.schema, transfer, engine.shard);
    });
    engine.adopt(after, engine.schema.floors);
    if (isServing && transfer?.source === engine.shard) this.#sender = new Sender(engine, transfer);
  }

  #switch(after: Catalog, below: number, handover: Handover, isServing: boolean): void {
    const engine = this.#engine;
    const { shard } = engine;
    const { shards, slots } = engine.schema.catalog;
    const gains = shard >= shards || after.slots.some((owner, slot) => owner === shard && slots[slot] !== shard);
    const isInvolved = gains || shard === after.resharding?.transfer?.source;
    // The capture triggers would call JavaScript for every row.
    engine.discardCompiled();
    if (isInvolved) this.switcher.switchSlots(below, isServing);
    if (gains) takeOver(engine, handover);
    engine.adopt(after, isInvolved ? floorsAfter(engine, handover) : engine.schema.floors);
  }

  #completeSender(): Sender {
    const { sender } = this;
    if (!sender?.isComplete || sender.transfer.id !== this.#engine.schema.catalog.resharding?.transfer?.id) {
      throw outdated();
    }
    return sender;
  }

  #checkDestination(): void {
    if (this.#engine.schema.catalog.resharding?.transfer?.source === this.#engine.shard) throw outdated();
  }

  /** Writes hidden rows, all or none. */
  #writing<Result>(changeset: Changeset, write: () => Result): Result {
    const { connection } = this.#engine;
    const mark = changeset.mark();
    connection.run('SAVEPOINT s');
    try {
      return write();
    } catch (error) {
      if (connection.inTransaction) connection.run('ROLLBACK TO s');
      changeset.rewind(mark);
      throw error;
    } finally {
      if (connection.inTransaction) connection.run('RELEASE s');
    }
  }
}

function outdated(): SprintError {
  return new SprintError('MISUSE', 'The reshard has moved on, or its transfer has to start again.');
}
