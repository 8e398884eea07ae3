// Runs CREATE, DROP, ALTER and ANALYZE. Every shard has the whole schema, so these run on all shards atomically.

import type { AlterTableStmt, CreateTableStmt, DropTableStmt, Select } from 'sqlite3-parser';
import { SprintError } from '../../runtime/sprint-error.js';
import { Analysis, type RowStatement } from '../../sql/analysis/analysis.js';
import { sharedReportIn, usesSharedSequences } from '../../sql/analysis/internal-tables.js';
import type { Placement } from '../../sql/catalog/catalog.js';
import { Schema } from '../../sql/catalog/schema.js';
import { type ForeignKey, partnerOfKey, type Table } from '../../sql/catalog/table.js';
import { referenceFor } from '../../sql/constraints/constraints.js';
import { fold, quoteName } from '../../sql/names.js';
import { Template } from '../../sql/syntax/render.js';
import { type Statement, statementOf } from '../../sql/syntax/statement.js';
import { fromExact, type Value } from '../../sql/values.js';
import { createUniqueIndex } from '../constraints/index-build.js';
import { concludeDeferred } from '../executor/deferred.js';
import { Program } from '../executor/program.js';
import { ScratchDatabase } from '../executor/scratch.js';
import { allShards, distributed, NO_RESULT, type Perform, type Plan, type Planned, scatter } from '../plan.js';
import type { ShardAccess } from '../route.js';
import { changePlacement } from './placement.js';

export class DefinitionPlan implements Plan {
  readonly #schema: Schema;
  readonly #statement: Statement;
  readonly #perform: Perform;

  constructor(schema: Schema, statement: Statement, perform: Perform) {
    this.#schema = schema;
    this.#statement = statement;
    this.#perform = perform;
  }

  route(params: Value[], foreignKeys: boolean): Planned {
    return distributed(
      true,
      () => [['run', allShards(this.#schema.catalog), this.#statement.sql]],
      (access) => access.atomically(() => this.#run(access, params, foreignKeys)).then(() => NO_RESULT),
    );
  }

  async #run(access: ShardAccess, params: Value[], foreignKeys: boolean): Promise<void> {
    const { node, sql } = this.#statement;
    if (node.type === 'DropTableStmt' && foreignKeys) await this.#deleteRowsFirst(access, node);
    if (node.type === 'DropTableStmt' || node.type === 'AlterTableStmt')
      await concludeDeferred(access, node.tblName.objName.text, node.type === 'DropTableStmt');
    if (node.type === 'CreateTableStmt' && node.body.type === 'AsSelectCreateTableBody') {
      await this.#createAs(access, node, node.body.select, params, foreignKeys);
    } else if (node.type === 'CreateIndexStmt' && node.unique) {
      await createUniqueIndex(access, node.tblName.text, sql, () => this.#onAllShards(access, sql, params));
    } else {
      await this.#onAllShards(access, sql, params);
    }
    if (node.type === 'CreateTableStmt' || node.type === 'AlterTableStmt')
      await this.#inheritPlacement(access, node, foreignKeys);
  }

  /**
   * Shard 0 goes first, so that two concurrent schema changes conflict there, before either has locked other shards.
   */
  async #onAllShards(access: ShardAccess, sql: string, params: Value[]): Promise<void> {
    await access.send(0, [{ type: 'statement', sql, params }]);
    await this.#onOtherShards(access, sql, params);
  }

  async #onOtherShards(access: ShardAccess, sql: string, params: Value[]): Promise<void> {
    await scatter(access, allShards(this.#schema.catalog).slice(1), () => ({ type: 'statement', sql, params }));
  }

  async #createAs(
    access: ShardAccess,
    node: CreateTableStmt,
    select: Select,
    params: Value[],
    foreignKeys: boolean,
  ): Promise<void> {
    const { sql, renderer } = this.#statement;
    const name = node.tblName.objName.text;
    const rows = new Template(renderer.text(sql, select));
    const analysis = new Analysis(this.#schema, statementOf(rows.sql) as RowStatement);
    const taken = this.#schema.catalog.objects.some(
      (object) => object.type !== 'trigger' && fold(object.name) === fold(name),
    );
    const isOutsideMain = node.temporary || fold(node.tblName.dbName?.text ?? 'main') !== 'main';
    const spansShards =
      analysis.locality.partitioned.length > 0 || usesSharedSequences(analysis) || sharedReportIn(analysis);
    if (taken || isOutsideMain || !spansShards || this.#schema.catalog.shards === 1) {
      await access.send(0, [{ type: 'statement', sql, params }]);
      const created = taken ? undefined : new Schema(access.catalog).table(name);
      if (created) await this.#onOtherShards(access, created.sql, []);
      return;
    }
    const program = new Program(this.#schema, rows.sql, { copiesInternals: true });
    if (program.refusal) throw program.refusal;
    // Over empty tables, SQLite still gives the columns their names and types.
    const create = ScratchDatabase.use(access, (scratch) => {
      program.setUp(scratch);
      scratch
        .prepare(`CREATE TABLE ${quoteName(name)} AS SELECT * FROM (${rows.sql}) LIMIT 0`)
        .run(rows.bind(params), true);
      return scratch.sqlite.prepare('SELECT sql FROM sqlite_schema WHERE name = ?').pluck().get(name) as string;
    });
    await this.#onAllShards(access, create, []);
    await this.#perform(
      access,
      `INSERT INTO ${quoteName(name)} ${rows.sql}`,
      rows.bind(params).map(fromExact),
      foreignKeys,
    );
  }

  /**
   * With foreign keys on, DROP TABLE first deletes the rows, without firing the table's own triggers. Each shard can do
   * that alone, unless the foreign key actions touch other keys or fire triggers. In that case, this method deletes the
   * rows with a distributed statement.
   */
  async #deleteRowsFirst(access: ShardAccess, { tblName }: DropTableStmt): Promise<void> {
    const schema = this.#schema;
    const table = schema.table(tblName.objName.text);
    if (!table || schema.catalog.placements.length === 0 || schema.foreignKeysTo(table).length === 0) return;
    const remove = `DELETE FROM ${quoteName(table.name)}`;
    const effects = new Analysis(schema, statementOf(remove) as RowStatement).change?.onShard;
    const { indexes = [], parents, children } = effects?.spanning ?? {};
    const spans = parents?.size || children?.size || [...indexes].some(({ projection }) => projection.table !== table);
    if (!spans && (schema.catalog.shards === 1 || (effects?.unconfined.size === 0 && effects.triggers.size === 0)))
      return;
    for (const { name } of schema.triggersOn(table.name))
      await this.#onAllShards(access, `DROP TRIGGER ${quoteName(name)}`, []);
    await this.#perform(access, remove, [], true);
  }

  /**
   * Gives a rebuilt table the placement of the table that it replaces. A migration rebuilds a table by creating a new
   * one and giving it the old one's name, before or after it copies the rows. It turns foreign keys off meanwhile,
   * which distinguishes a rebuild from a new table that happens to have a dropped table's name.
   */
  async #inheritPlacement(
    access: ShardAccess,
    node: CreateTableStmt | AlterTableStmt,
    foreignKeys: boolean,
  ): Promise<void> {
    const renamed = node.body.type === 'RenameToAlterTableBody' ? node.body.name.text : undefined;
    const name = node.type === 'CreateTableStmt' ? node.tblName.objName.text : renamed;
    if (name === undefined) return;
    const { vacated, placements } = this.#schema.catalog;
    const vacancy = vacated.find((each) => fold(each.name) === fold(name));
    if ((vacancy === undefined && placements.length === 0) || this.#schema.objectsOf(name).length > 0) return;
    const schema = new Schema(access.catalog);
    const table = schema.table(name);
    if (!table || (table.placement.type !== 'single' && !table.placement.provisional)) return;
    const left = vacancy?.placement;
    const lost = left?.type === 'partitioned' && !table.column(left.column) ? left : undefined;
    const succeeds = vacancy !== undefined && (vacancy.by === 'rename' || renamed !== undefined);
    if (succeeds && lost) throw lostKey(table.name, lost);
    const inherited = (succeeds || !foreignKeys) && !lost ? left : undefined;
    const placement = inherited ?? (foreignKeys || renamed ? undefined : coLocatedWithParent(schema, table));
    // Other objects may use the new name, so a provisional placement does not outlast a rename.
    if (placement || (renamed !== undefined && table.placement.provisional))
      await changePlacement(access, { table: table.name, placement: placement ?? { type: 'single' } });
  }
}

/**
 * If the table has a foreign key to a partitioned table, returns the placement that keeps it within shards. Returns
 * undefined if another table has one of its foreign keys across shards, since this one may be about to replace that.
 */
function coLocatedWithParent(schema: Schema, child: Table): Placement | undefined {
  const signatureOf = ({ parent, columns }: ForeignKey): string =>
    fold(`${parent} ${columns.map((each) => each?.name)}`);
  const own = new Set(child.foreignKeys.map(signatureOf));
  const spans = (each: ForeignKey): boolean =>
    each.child !== child && own.has(signatureOf(each)) && referenceFor(schema, each) !== undefined;
  if (own.size === 0 || schema.foreignKeys.some(spans)) return undefined;
  const [column] = child.foreignKeys.flatMap(
    (foreignKey) => partnerOfKey(foreignKey, schema.table(foreignKey.parent)) ?? [],
  );
  return column && { type: 'partitioned', column: column.name };
}

function lostKey(table: string, { column }: Placement & { type: 'partitioned' }): SprintError {
  return new SprintError(
    'UNSUPPORTED',
    `${table} was partitioned on ${column}, and the table that takes its name has no such column. Create the new table ` +
      `under another name, PARTITION it and then rename it, or UNPARTITION TABLE ${table} before it gives up its name.`,
  );
}
