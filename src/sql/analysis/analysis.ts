// Analyses a SELECT, INSERT, UPDATE or DELETE once, before its parameters are known. The analysis finds the tables that
// the statement touches, and the expressions that give the partition keys of all the rows that it can read or write.
// The client routes by those keys, and the shards lock them.

import type { DeleteStmt, InsertStmt, SelectStmt, Stmt, UpdateStmt } from 'sqlite3-parser';
import { blocksOf, type Query, type Source } from '../binder/query.js';
import { Resolver } from '../binder/resolver.js';
import { type ColumnValue, Write } from '../binder/write.js';
import type { Schema } from '../catalog/schema.js';
import { functionOf, needsVirtualTables } from '../syntax/functions.js';
import type { Statement } from '../syntax/statement.js';
import { contains } from '../syntax/tree.js';
import type { Key, Value } from '../values.js';
import { type Locality, localityOf } from './co-location.js';
import { defaultOf, isConstant, type Term, termIn } from './constants.js';
import { comesFromRow, Effects, replacesNullKey } from './effects.js';
import { KeyList } from './key-list.js';
import { constantsFrom, type Predicate, predicatesOf } from './predicates.js';

export type RowStatement = Statement<SelectStmt | InsertStmt | UpdateStmt | DeleteStmt>;

export interface Change {
  readonly write: Write;
  /** All that the write may do. */
  readonly effects: Effects;
  /** What it may do on a shard, where no foreign key that spans shards is followed. */
  readonly onShard: Effects;
}

export function isRowStatement(statement: Statement<Stmt>): statement is RowStatement {
  return /^(Select|Insert|Update|Delete)Stmt$/.test(statement.node.type);
}

export class Analysis {
  readonly schema: Schema;
  readonly statement: RowStatement;
  readonly query: Query;
  readonly change: Change | undefined;
  readonly sources: readonly Source[];
  /** False if the binder met a construct that it does not model. The statement then has no predicates. */
  readonly isFullyResolved: boolean;
  readonly predicates: readonly Predicate[];
  readonly locality: Locality;
  /** The statement touches a single table, a virtual table or something else that only shard 0 holds. */
  readonly needsShardZero: boolean;
  readonly writesReplicated: boolean;
  readonly #keys: KeyList | undefined;
  /** The written keys, if SQLite would replace a NULL among them by a generated id or a default. */
  readonly #required: KeyList | undefined;
  /** The surrogate ids that an INSERT gives. Any of them but NULL could belong to a row with another key. */
  readonly #ids: KeyList | undefined;

  constructor(schema: Schema, statement: RowStatement) {
    const { node, sql, renderer } = statement;
    const resolver = new Resolver(schema);
    this.schema = schema;
    this.statement = statement;
    if (node.type === 'SelectStmt') {
      this.query = resolver.statement(node.body, sql);
    } else {
      const write = new Write(resolver, node, sql, undefined);
      this.query = write.block.query;
      const onShard = new Effects(schema, write, 'shard');
      const effects = onShard.skipsForeignKeys ? new Effects(schema, write, 'client') : onShard;
      this.change = { write, effects, onShard };
    }
    const blocks = blocksOf(this.query);
    const { write, onShard: effects } = this.change ?? {};
    this.sources = resolver.sources;
    this.isFullyResolved = !resolver.isIncomplete;
    this.predicates = this.isFullyResolved ? predicatesOf(blocks) : [];
    this.locality = localityOf(blocks, this.predicates);
    const affected = [...(effects?.tables ?? [])];
    this.needsShardZero =
      this.locality.needsShardZero ||
      callsShardZeroFunction(statement, this.sources) ||
      !!effects?.opaque.size ||
      affected.some(({ placement }) => placement.type === 'single');
    this.writesReplicated = [...(effects?.writes ?? [])].some(({ placement }) => placement.type === 'replicated');

    const written = write?.table?.key ? this.#writtenKeys(write) : [];
    const ids = write?.givesSurrogate ? this.#constants(write.insertedValuesOf(write.table?.surrogate) ?? []) : [];
    if (!this.locality.keys || !written || !ids || effects?.unconfined.size || effects?.childrenOfReplicated.size)
      return;
    this.#keys = new KeyList([...this.locality.keys, ...written], renderer);
    if (write && replacesNullKey(write)) this.#required = new KeyList(written, renderer);
    if (ids.length > 0) this.#ids = new KeyList(ids, renderer);
  }

  /** The indexes of the parameters that give the statement's keys, if nothing else affects those keys. */
  get keyParameters(): readonly number[] | undefined {
    return this.#required || this.#ids ? undefined : this.#keys?.parameters;
  }

  /** Returns the keys of all the partitioned rows that the statement can touch, or undefined if they are unknown. */
  keys(params: readonly Value[]): Key[] | undefined {
    if (this.#required?.values(params)?.includes(null)) return undefined;
    if (this.#ids && !this.#ids.values(params)?.every((id) => id === null)) return undefined;
    return this.#keys?.keys(params);
  }

  /** Returns the keys that the write stores in rows, or undefined unless all of them are constants. */
  #writtenKeys(write: Write): Term[] | undefined {
    const { table } = write;
    if (!table?.key || write.repeatsColumn || write.changesTo(table.surrogate).length > 0) return undefined;
    const changed = this.#constants(write.changesTo(table.key));
    if (write.kind !== 'insert' || changed === undefined) return changed;
    const columnValues = write.insertedValuesOf(table.key);
    if (columnValues) {
      const inserted = this.#constants(columnValues);
      return inserted && [...inserted, ...changed];
    }
    const keyDefault = defaultOf(table, table.key, this.schema.functions);
    return isConstant(write.block, keyDefault.expr) ? [keyDefault, ...changed] : undefined;
  }

  #constants(columnValues: readonly ColumnValue[]): Term[] | undefined {
    const constants = constantsFrom(this.predicates);
    const lists = columnValues.map(({ block, expr, field }) => {
      if (expr && isConstant(block, expr)) return [termIn(block, expr)];
      return field && comesFromRow(block, field) ? constants.get(field) : undefined;
    });
    return lists.includes(undefined) ? undefined : lists.flatMap((list) => list ?? []);
  }
}

function callsShardZeroFunction({ node }: RowStatement, sources: readonly Source[]): boolean {
  const views = sources.flatMap(({ relation }) => (relation.type === 'query' && relation.view?.create) || []);
  return [...new Set([node, ...views])].some((root) => contains(root, (each) => needsVirtualTables(functionOf(each))));
}
