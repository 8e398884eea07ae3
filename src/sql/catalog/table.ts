// What routing must know of a table, read from the statements that created it and its indexes.

import type {
  ColumnDefinition,
  CreateIndexStmt,
  CreateTableStmt,
  ForeignKeyClause,
  RefAct,
  ResolveType,
  SortedColumn,
} from 'sqlite3-parser';
import { fold, quoteString, unquote } from '../names.js';
import { bare, nameIn, textOf } from '../syntax/tree.js';
import type { Placement } from './catalog.js';

export type Affinity = 'INTEGER' | 'TEXT' | 'BLOB' | 'REAL' | 'NUMERIC';

export interface Column {
  readonly name: string;
  readonly affinity: Affinity;
  /** In lower case. */
  collation: string;
  generated: boolean;
  notNull: boolean;
  /** The text of its DEFAULT. */
  defaultSql: string | undefined;
}

export interface Index {
  /** Only an index from CREATE INDEX has one. */
  readonly name: string | undefined;
  readonly kind: 'PRIMARY KEY' | 'UNIQUE' | 'INDEX';
  /** An expression has no column. */
  readonly columns: readonly (Column | undefined)[];
  /** It compares some column by a collation that it names itself. */
  readonly collates: boolean;
}

export interface ForeignKey {
  readonly child: Table;
  readonly columns: readonly (Column | undefined)[];
  readonly parent: string;
  /** Without them, the parent's primary key. */
  readonly parentColumns: readonly string[] | undefined;
  readonly onDelete: RefAct;
  readonly onUpdate: RefAct;
  deferred: boolean;
}

const WITHOUT_ROWID = 0x80;
const STRICT = 0x10000;
const ROWID_NAMES = ['rowid', '_rowid_', 'oid'];

export class Table {
  readonly name: string;
  readonly sql: string;
  readonly placement: Placement;
  readonly columns: Column[] = [];
  readonly indexes: Index[] = [];
  readonly foreignKeys: ForeignKey[] = [];
  /** What its constraints' ON CONFLICT clauses say. */
  readonly resolutions = new Set<ResolveType | undefined>();
  readonly hasRowid: boolean;
  /** The rowid: the INTEGER PRIMARY KEY, or else a column that is not among `columns`. */
  readonly id: Column | undefined;
  /** The column that it is partitioned on. */
  readonly key: Column | undefined;
  autoIncrement = false;
  readonly #byName = new Map<string, Column>();

  constructor(sql: string, create: CreateTableStmt, indexes: readonly CreateIndexStmt[], placement: Placement) {
    this.name = create.tblName.objName.text;
    this.sql = sql;
    this.placement = placement;
    const body = create.body.type === 'ColumnsAndConstraintsCreateTableBody' ? create.body : undefined;
    const flags = body?.flags ?? 0;
    this.hasRowid = (flags & WITHOUT_ROWID) === 0;
    for (const definition of body?.columns ?? []) this.#addColumn(definition, (flags & STRICT) !== 0);
    for (const { constraint } of body?.constraints ?? []) {
      if (constraint.type === 'ForeignKeyTableConstraint') {
        const columns = constraint.columns.map(({ colName }) => this.column(colName.text));
        const { deferrable, initDeferred } = constraint.deferClause ?? {};
        this.#addForeignKey(columns, constraint.clause, deferrable === true && initDeferred === 'InitiallyDeferred');
      } else if (constraint.type !== 'CheckTableConstraint') {
        const primary = constraint.type === 'PrimaryKeyTableConstraint';
        this.#addIndex(undefined, primary ? 'PRIMARY KEY' : 'UNIQUE', constraint.columns);
        this.resolutions.add(constraint.conflictClause);
        this.autoIncrement ||= primary && constraint.autoIncrement;
      }
    }
    for (const index of indexes)
      this.#addIndex(index.idxName.objName.text, index.unique ? 'UNIQUE' : 'INDEX', index.columns);

    const [only, second] = this.primaryKey;
    const definition = only && !second && this.hasRowid ? body?.columns[this.columns.indexOf(only)] : undefined;
    const hidden = this.hasRowid ? ROWID_NAMES.find((name) => !this.#byName.has(name)) : undefined;
    if (definition && aliasesRowid(definition)) this.id = only;
    else this.id = hidden === undefined ? undefined : plainColumn(hidden, 'INTEGER');
    this.key = placement.type === 'partitioned' ? this.#byName.get(fold(placement.column)) : undefined;
  }

  get primaryKey(): readonly (Column | undefined)[] {
    return this.indexes.find(({ kind }) => kind === 'PRIMARY KEY')?.columns ?? [];
  }

  /** The columns that an INSERT without a list fills. */
  get stored(): Column[] {
    return this.columns.filter(({ generated }) => !generated);
  }

  /** An id that must be unique across shards, though it does not choose the shard. */
  get surrogate(): Column | undefined {
    return this.key && this.id !== this.key ? this.id : undefined;
  }

  /** The rowid, where no declared column stands for it. */
  get hiddenId(): Column | undefined {
    return this.id && !this.columns.includes(this.id) ? this.id : undefined;
  }

  /** All that a copy of a row needs, in the order of a row image. */
  get imageColumns(): Column[] {
    return this.hiddenId ? [this.hiddenId, ...this.stored] : this.stored;
  }

  /** What tells one row from another. */
  get identity(): Column[] {
    return this.id ? [this.id] : this.primaryKey.flatMap((column) => column ?? []);
  }

  /** Also finds the rowid under its names. */
  column(name: string): Column | undefined {
    return this.#byName.get(fold(name)) ?? (isRowidName(name) ? this.id : undefined);
  }

  #addColumn({ colName, colType, constraints }: ColumnDefinition, strict: boolean): void {
    const type = typeName(colType?.name);
    const affinity = strict && type === 'any' ? 'BLOB' : affinityOf(type);
    const column = plainColumn(colName.text, affinity);
    this.columns.push(column);
    this.#byName.set(fold(column.name), column);
    for (const { constraint } of constraints) {
      if ('conflictClause' in constraint) this.resolutions.add(constraint.conflictClause);
      switch (constraint.type) {
        case 'PrimaryKeyColumnConstraint':
          this.indexes.push({ name: undefined, kind: 'PRIMARY KEY', columns: [column], collates: false });
          this.autoIncrement ||= constraint.autoIncrement;
          break;
        case 'UniqueColumnConstraint':
          this.indexes.push({ name: undefined, kind: 'UNIQUE', columns: [column], collates: false });
          break;
        case 'CollateColumnConstraint':
          column.collation = fold(constraint.collationName.text);
          break;
        case 'GeneratedColumnConstraint':
          column.generated = true;
          break;
        case 'NotNullColumnConstraint':
          column.notNull ||= !constraint.nullable;
          break;
        case 'DefaultColumnConstraint': {
          const text = textOf(constraint, this.sql).slice('DEFAULT'.length).trim();
          // A bare name here is a string.
          const name = /^(true|false)$/i.test(text) ? undefined : nameIn(constraint.expr);
          column.defaultSql = name === undefined ? text : quoteString(name);
          break;
        }
        case 'ForeignKeyColumnConstraint':
          this.#addForeignKey([column], constraint.clause, false);
          break;
        case 'DeferColumnConstraint': {
          const latest = this.foreignKeys.at(-1);
          const { deferrable, initDeferred } = constraint.clause;
          if (latest) latest.deferred = deferrable && initDeferred === 'InitiallyDeferred';
        }
      }
    }
  }

  #addIndex(name: string | undefined, kind: Index['kind'], terms: readonly SortedColumn[]): void {
    const columns = terms.map(({ expr }) => {
      const term = bare(expr);
      const column = term.type === 'StringLiteral' ? term.value : nameIn(term);
      return column === undefined ? undefined : this.column(column);
    });
    this.indexes.push({ name, kind, columns, collates: terms.some(({ expr }) => bare(expr) !== expr) });
  }

  #addForeignKey(columns: readonly (Column | undefined)[], clause: ForeignKeyClause, deferred: boolean): void {
    const actionOn = (type: string): RefAct => {
      const argument = clause.args.findLast((each) => each.type === type);
      return argument && 'action' in argument ? argument.action : 'NoAction';
    };
    this.foreignKeys.push({
      child: this,
      columns,
      parent: clause.tblName.text,
      parentColumns: clause.columns?.map(({ colName }) => colName.text),
      onDelete: actionOn('OnDeleteRefArg'),
      onUpdate: actionOn('OnUpdateRefArg'),
      deferred,
    });
  }
}

export function isRowidName(name: string): boolean {
  return ROWID_NAMES.includes(fold(name));
}

/** The parent's columns, in the order of the child's. */
export function referencedColumns(foreignKey: ForeignKey, parent: Table): readonly (Column | undefined)[] {
  return foreignKey.parentColumns?.map((name) => parent.column(name)) ?? parent.primaryKey;
}

/** The child's column that refers to the column on which the parent is partitioned. */
export function partnerOfKey(foreignKey: ForeignKey, parent: Table | undefined): Column | undefined {
  return parent?.key && foreignKey.columns[referencedColumns(foreignKey, parent).indexOf(parent.key)];
}

export function affinityOf(type: string): Affinity {
  if (/int/i.test(type)) return 'INTEGER';
  if (/char|clob|text/i.test(type)) return 'TEXT';
  if (type === '' || /blob/i.test(type)) return 'BLOB';
  return /real|floa|doub/i.test(type) ? 'REAL' : 'NUMERIC';
}

function plainColumn(name: string, affinity: Affinity): Column {
  return { name, affinity, collation: 'binary', generated: false, notNull: false, defaultSql: undefined };
}

/** The grammar reads GENERATED ALWAYS as part of the type. */
function typeName(declared = ''): string {
  return fold(unquote(declared.replace(/\s*\bgenerated\s+always$/i, '')));
}

/** Only the exact type INTEGER does, and by a quirk of SQLite's, not with PRIMARY KEY DESC on the column. */
function aliasesRowid({ colType, constraints }: ColumnDefinition): boolean {
  const descending = constraints.some(
    ({ constraint }) => constraint.type === 'PrimaryKeyColumnConstraint' && constraint.order === 'Desc',
  );
  return typeName(colType?.name) === 'integer' && colType?.size === undefined && !descending;
}
