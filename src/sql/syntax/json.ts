// SQLite marks a value that a JSON function has just made, and another JSON function embeds such a value
// where it would quote plain text. The mark is lost when the value is stored or sent.

import type { AstNode } from 'sqlite3-parser';
import { functionOf } from './functions.js';

export function makesJson(node: AstNode): boolean {
  return functionOf(node).startsWith('json') || (node.type === 'BinaryExpr' && node.op === 'ArrowRight');
}

/** The text may call a function that heeds the mark. */
export function embedsJson(sql: string): boolean {
  return /\bjsonb?_(array(?!_length)|object|group_|insert|set|replace|quote)/i.test(sql);
}
