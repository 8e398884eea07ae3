// Parses one statement into a syntax tree, and reports syntax errors in SQLite's words. This module feeds tokens to the
// parser library itself, so that it accepts everything that our SQLite accepts. Errors other than of syntax are left
// for SQLite to report. In the tree, only the spans of names, expressions and `Select`s are reliable.

import { type AstNode, createEngine, createState, reduce, type Stmt, type Token } from 'sqlite3-parser';
import { SprintError } from '../../runtime/sprint-error.js';
import { MAX_NESTING } from '../limits.js';
import { secondStatementError, syntaxError, tokensOf, tokenType } from './tokens.js';
import { childrenOf } from './tree.js';

const ID = tokenType('ID');
const SEMI = tokenType('SEMI');
const ILLEGAL = tokenType('ILLEGAL');
const CONTEXTUAL = new Set(['WINDOW', 'OVER', 'FILTER'].map(tokenType));
const NAMES = new Set([ID, tokenType('STRING'), tokenType('JOIN_KW'), ...CONTEXTUAL]);
const NOWHERE = { offset: 0, length: 0, line: 0, col: 0 };

export function parseStatement(sql: string, tokens: readonly Token[] = tokensOf(sql)): Stmt {
  const tail = limitTailOf(tokens);
  if (tail === undefined) return parseTokens(tokens);
  const statement = parseTokens(tokens.slice(0, tail));
  const select = parseTokens([made('SELECT'), made('NULL'), ...tokens.slice(tail)]);
  if (select.type !== 'SelectStmt') throw syntaxError(tokens[tail]);
  return { ...statement, orderBy: select.body.orderBy, limit: select.body.limit } as Stmt;
}

function parseTokens(tokens: readonly Token[]): Stmt {
  const state = createState();
  const engine = createEngine(reduceKeepingRepeats, state);
  for (const [index, token] of tokens.entries()) {
    if (token.type === ILLEGAL) throw syntaxError(token);
    engine.next(CONTEXTUAL.has(token.type) && !isKeyword(tokens, index) ? ID : token.type, token, token.span);
    if (state.cmds.length > 0 && token.type !== SEMI) throw secondStatementError();
    if (engine.phase === 'errored') throw syntaxError(token);
  }
  for (const token of [made('SEMI'), made('$')]) {
    if (engine.phase === 'running') engine.next(token.type, token, token.span);
  }
  if (engine.phase !== 'accepted') throw syntaxError(undefined);
  const [statement] = state.cmds;
  if (statement === undefined) throw new SprintError('MISUSE', 'The text holds no statement.');
  checkNesting(statement);
  return statement;
}

/**
 * The library drops a name that a column list repeats. SQLite keeps it, so dropping it would shift the later values to
 * the wrong columns.
 */
const reduceKeepingRepeats: typeof reduce = (state, rule, popped, span) => {
  const known = state.errors.length;
  const result = reduce(state, rule, popped, span);
  const repeats = state.errors[known]?.message.endsWith('specified more than once');
  if (repeats && Array.isArray(result)) result.push(popped.at(-1)?.minor);
  return result;
};

function made(type: string): Token {
  return { type: tokenType(type), text: '', span: NOWHERE };
}

/** WINDOW, OVER and FILTER are names, except where their clauses can start. */
function isKeyword(tokens: readonly Token[], index: number): boolean {
  const next = tokens[index + 1];
  if (next === undefined) return false;
  const word = tokens[index]?.text.toUpperCase();
  if (word === 'WINDOW') return isName(next) && tokens[index + 2]?.type === tokenType('AS');
  return tokens[index - 1]?.text === ')' && (next.text === '(' || (word === 'OVER' && isName(next)));
}

function isName(token: Token): boolean {
  // SQLite's own lookahead takes WINDOW and OVER for names, but not FILTER.
  if (token.type === tokenType('FILTER')) return false;
  if (NAMES.has(token.type)) return true;
  // Many keywords can stand for a name, and the grammar knows which.
  const engine = createEngine(reduce, createState());
  for (const each of [made('SAVEPOINT'), token]) engine.next(each.type, each, each.span);
  return engine.phase === 'running';
}

const VERBS = new Set(['SELECT', 'VALUES', 'INSERT', 'CREATE', 'UPDATE', 'DELETE'].map(tokenType));
const LIMITED_VERBS = new Set(['UPDATE', 'DELETE'].map(tokenType));
const TAILS = new Set(['ORDER', 'LIMIT'].map(tokenType));

/** Returns the token at which ORDER BY or LIMIT starts in an UPDATE or DELETE. The library's grammar lacks both. */
function limitTailOf(tokens: readonly Token[]): number | undefined {
  let depth = 0;
  let limited = false;
  for (const [index, { type, text }] of tokens.entries()) {
    if (text === '(') depth += 1;
    else if (text === ')') depth -= 1;
    else if (depth > 0) continue;
    else if (limited && type === SEMI) return undefined;
    else if (limited && TAILS.has(type)) return index;
    else if (LIMITED_VERBS.has(type)) limited = true;
    else if (!limited && VERBS.has(type)) return undefined;
  }
  return undefined;
}

/** Refuses a tree so deep that the recursive functions which walk it would overflow the stack. */
function checkNesting(statement: Stmt): void {
  let level: AstNode[] = [statement];
  for (let depth = 0; level.length > 0; depth += 1) {
    if (depth > MAX_NESTING) {
      throw new SprintError(
        'LIMIT',
        `The statement nests deeper than ${MAX_NESTING} levels. Flatten it: for a long chain of OR, use IN.`,
      );
    }
    level = level.flatMap(childrenOf);
  }
}
