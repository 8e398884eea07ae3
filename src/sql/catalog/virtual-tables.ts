// Recognizes CREATE VIRTUAL TABLE, and reads its module arguments.

import { fold, unquote } from '../names.js';
import { tokensOf } from '../syntax/tokens.js';
import type { SchemaObject } from './catalog.js';

/** SQLite normalizes the first words of each definition that it stores. */
export function createsVirtualTable({ sql }: SchemaObject): boolean {
  return sql.startsWith('CREATE VIRTUAL');
}

/** Returns the table or view from which a full-text index reads its text, if the index stores none itself. */
export function contentSource(sql: string): string | undefined {
  const words = tokensOf(sql).map(({ text }) => text);
  // FTS5 accepts any prefix of an option's name.
  const option = words.findIndex((word, index) => 'content'.startsWith(fold(word)) && words[index + 1] === '=');
  return (option >= 0 && unquote(words[option + 2] ?? '')) || undefined;
}
