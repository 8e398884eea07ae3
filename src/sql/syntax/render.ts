// Renders parts of a statement as SQL, by copying their original text and replacing chosen nodes of the syntax tree.

import type { AstNode, With } from 'sqlite3-parser';
import { quoteName } from '../names.js';
import { type ExactValue, toExact, type Value } from '../values.js';
import { applyEdits, type Edit, type Range } from './edits.js';
import { ParameterList } from './parameters.js';
import { tokensOf } from './tokens.js';
import { walk } from './tree.js';

/** Returns a node's new text, or the edits for its whole subtree, or undefined to go on to its children. */
export type Replace = (node: AstNode) => string | readonly Edit[] | undefined;

export function rangeOf({ span }: AstNode): Range {
  return { start: span.offset, end: span.offset + span.length };
}

/** Writes every parameter as `?N`, so that the pieces of a statement can be moved and repeated. */
export class Renderer {
  readonly parameters: ParameterList;

  constructor(parameters: ParameterList) {
    this.parameters = parameters;
  }

  /** `sql` is the text that `node` was parsed from. */
  text(sql: string, node: AstNode, replace?: Replace, range: Range = rangeOf(node)): string {
    return applyEdits(sql, this.edits(node, replace), { range }).trim();
  }

  whole(sql: string, statement: AstNode, replace?: Replace): string {
    return this.text(sql, statement, replace, { start: 0, end: sql.length });
  }

  edits(root: AstNode, replace?: Replace): Edit[] {
    const edits: Edit[] = [];
    walk(root, (node) => {
      const replacement = replace?.(node) ?? this.#parameter(node);
      if (typeof replacement === 'string') edits.push({ ...rangeOf(node), text: replacement });
      else if (replacement) for (const edit of replacement) edits.push(edit);
      return replacement === undefined;
    });
    return edits;
  }

  /** Wraps `select` in the WITH clauses `withs`, given outermost first, so that it sees their common tables. */
  within(sql: string, withs: readonly With[], select: string, replace?: Replace): string {
    return withs.reduceRight((inner, { recursive, ctes }) => {
      const tables = ctes.map(({ tblName, columns, materialized, select: body }) => {
        const list = columns ? `(${columns.map(({ colName }) => quoteName(colName.text)).join(', ')})` : '';
        const hint = { Any: '', Yes: 'MATERIALIZED ', No: 'NOT MATERIALIZED ' }[materialized];
        return `${quoteName(tblName.text)}${list} AS ${hint}(${this.text(sql, body, replace)})`;
      });
      const main = /^WITH\b/i.test(inner) ? `SELECT * FROM (${inner})` : inner;
      return `WITH ${recursive ? 'RECURSIVE ' : ''}${tables.join(', ')} ${main}`;
    }, select);
  }

  #parameter(node: AstNode): string | undefined {
    return node.type === 'VariableExpr' ? `?${(this.parameters.indexAt.get(node.span.offset) ?? 0) + 1}` : undefined;
  }
}

/** Rendered text, made ready to run: each `?N` becomes a bare `?`, and takes its own copy of the value. */
export class Template {
  readonly sql: string;
  readonly #indexes: readonly number[];

  constructor(rendered: string) {
    const uses = rendered.includes('?') ? [...new ParameterList(tokensOf(rendered)).indexAt] : [];
    const edits = uses.map(([start, index]) => ({ start, end: start + `?${index + 1}`.length, text: '?' }));
    this.sql = applyEdits(rendered, edits, { padding: '' });
    this.#indexes = uses.map(([, index]) => index);
  }

  bind(params: readonly Value[]): ExactValue[] {
    return this.#indexes.map((index) => toExact(params[index] ?? null));
  }
}
