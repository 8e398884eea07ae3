// Describes a virtual table from its module arguments, and finds the tables that a full-text index reads its text from.

import { fold, unquote } from '../names.js';
import { SqlText } from '../syntax/sql-text.js';
import { tokensOf } from '../syntax/tokens.js';
import type { SchemaObject } from './catalog.js';
import type { Affinity, Column } from './table-definition.js';

/** SQLite normalizes the first words of each definition that it stores. */
export function createsVirtualTable({ sql }: SchemaObject): boolean {
  return sql.startsWith('CREATE VIRTUAL');
}

export class VirtualTable {
  readonly name: string;
  readonly sql: string;
  /** The module's name, in lower case. */
  readonly module: string;
  /** The declared columns, in lower case. */
  readonly columnNames: readonly string[];
  /** The table or view from which a full-text index reads its text, if the index stores none itself. */
  readonly content: string | undefined;
  /** The column of `content` that holds the index's rowid. */
  readonly contentRowid: string;
  /** The table that this one reads when it is used: its content, or the index that an fts5vocab table describes. */
  readonly reads: string | undefined;

  constructor({ name, sql }: SchemaObject) {
    const text = new SqlText(sql);
    const using = text.words.indexOf('USING');
    const starts = text.word(using + 2) === '(' ? text.items(using + 2).map(([start]) => start) : [];
    const options = starts.filter((start) => text.word(start + 1) === '=');
    const valueAt = (start: number | undefined) => (start === undefined ? '' : text.name(start + 2));
    // FTS5 accepts any prefix of an option's name.
    const content = options.find((start) => 'content'.startsWith(text.name(start)));
    const rowid = options.find((start) => start !== content && 'content_rowid'.startsWith(text.name(start)));
    this.name = name;
    this.sql = sql;
    this.module = text.name(using + 1);
    const isVocabulary = this.module === 'fts5vocab';
    // An R*Tree's auxiliary columns start with a plus sign.
    const columns = starts.filter((start) => !options.includes(start) && ![',', ')'].includes(text.word(start)));
    this.columnNames = isVocabulary ? [] : columns.map((start) => text.name(start + Number(text.word(start) === '+')));
    this.content = valueAt(content) || undefined;
    this.contentRowid = valueAt(rowid) || 'rowid';
    this.reads = isVocabulary ? text.name(starts.at(-2) ?? 0) : this.content;
  }

  get isFullText(): boolean {
    return this.module === 'fts5';
  }

  /** The rowid and the declared columns, each with its type if it compares as an ordinary table's column does. */
  get fields(): (readonly [name: string, column: Column | undefined])[] {
    if (this.module === 'fts5vocab') return [];
    const declared = this.columnNames.map((name, position) => {
      if (this.isFullText) return typed(name, 'BLOB');
      return position === 0 ? typed(name, 'INTEGER') : ([name, undefined] as const);
    });
    return this.columnNames.includes('rowid') ? declared : [typed('rowid', 'INTEGER'), ...declared];
  }
}

/**
 * Returns the names of all the tables that reading an index's content can open, through any views. Any word of a view
 * counts as a name, so there may be some too many.
 */
export function namesBehind({ content }: VirtualTable, objectsOf: (name: string) => readonly SchemaObject[]): string[] {
  const names = new Set(content === undefined ? [] : [content]);
  for (const name of names) {
    const object = objectsOf(name).find((each) => each.type === 'view' || createsVirtualTable(each));
    for (const { text } of tokensOf(object?.sql ?? '')) names.add(fold(unquote(text)));
  }
  return [...names];
}

function typed(name: string, affinity: Affinity): readonly [string, Column] {
  return [name, { name, affinity, collation: 'binary', generated: false, notNull: false, defaultSql: undefined }];
}
