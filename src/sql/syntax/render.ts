// Cuts SQL text out of a statement, with some of its nodes replaced.

import type { AstNode, With } from 'sqlite3-parser';
import { quoteName } from '../names.js';
import { type ExactValue, toExact, type Value } from '../values.js';
import { ParameterList } from './parameters.js';
import { tokensOf } from './tokens.js';
import { walk } from './tree.js';

export interface Range {
  readonly start: number;
  readonly end: number;
}

export interface Edit extends Range {
  readonly text: string;
}

/** The text for a node, edits that stand for all under it, or nothing to look further down. */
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

  /** `node` points into `sql`. */
  text(sql: string, node: AstNode, replace?: Replace, range: Range = rangeOf(node)): string {
    let text = '';
    let position = range.start;
    for (const edit of this.edits(node, replace).sort((first, second) => first.start - second.start)) {
      if (edit.start < position || edit.end > range.end) continue;
      // The spaces keep "NOT(x)" and "?AND" apart from what replaces them.
      text += `${sql.slice(position, edit.start)} ${edit.text} `;
      position = edit.end;
    }
    return (text + sql.slice(position, range.end)).trim();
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

  /** Puts `select` where it sees the common tables of `withs`, the innermost last. */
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
  readonly #indexes: number[] = [];

  constructor(rendered: string) {
    let sql = '';
    let position = 0;
    for (const [offset, index] of rendered.includes('?') ? new ParameterList(tokensOf(rendered)).indexAt : []) {
      sql += rendered.slice(position, offset + 1);
      position = offset + `?${index + 1}`.length;
      this.#indexes.push(index);
    }
    this.sql = sql + rendered.slice(position);
  }

  bind(params: readonly Value[]): ExactValue[] {
    return this.#indexes.map((index) => toExact(params[index] ?? null));
  }
}
