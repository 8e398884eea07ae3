// Bundles one statement's text with its syntax tree, its parameters and a renderer for its parts.

import type { Stmt, Token } from 'sqlite3-parser';
import { ParameterList } from './parameters.js';
import { parseStatement } from './parse.js';
import { Renderer } from './render.js';
import { tokensOf } from './tokens.js';

export interface Statement<Node extends Stmt = Stmt> {
  readonly sql: string;
  readonly node: Node;
  readonly parameters: ParameterList;
  readonly renderer: Renderer;
}

export function statementOf(sql: string, tokens: readonly Token[] = tokensOf(sql)): Statement {
  const node = parseStatement(sql, tokens);
  const parameters = new ParameterList(tokens);
  return { sql, node, parameters, renderer: new Renderer(parameters) };
}
