// Searches for an order of transactions that respects real time, and in which plain SQLite gives the same answers.
//
// A run has its `attempt` of history.js, its `statements` as [text, params], and the `answers` that its client saw.
// If a violation ended it, it has that message as its `refusal`. A run that `isLone` is a single statement.

import Sqlite from 'better-sqlite3';
import { Violation } from './checker.js';

const ORPHAN = 'FOREIGN KEY constraint failed';

/** The `groups` of runs share no rows. `readsOf` gives, for a group's index, statements that read all of its rows. */
export function checkSerialOrder(schema, groups, readsOf) {
  const sqlite = new Sqlite(':memory:').exec(`${schema}; BEGIN`);
  try {
    for (const [index, runs] of groups.entries()) {
      const possible = runs.filter(({ attempt }) => attempt.status !== 'aborted');
      possible.sort((first, second) => first.attempt.endedAt - second.attempt.endedAt || 0);
      if (new Search(sqlite, readsOf(index)).finds(possible)) continue;
      throw new Violation('constraints', `no serial order explains\n${possible.map(describe).join('\n')}`);
    }
  } finally {
    sqlite.close();
  }
}

class Search {
  #sqlite;
  #reads;
  #deadEnds = new Set();

  constructor(sqlite, reads) {
    this.#sqlite = sqlite;
    this.#reads = reads;
  }

  /** Leaves the rows as they were. A run whose outcome is unknown may be left out. */
  finds(runs) {
    if (runs.every(({ attempt }) => attempt.status === 'unknown')) return true;
    const state = JSON.stringify([
      runs.map(({ attempt }) => attempt.name),
      this.#reads.map((read) => this.#answer(read)),
    ]);
    if (this.#deadEnds.has(state)) return false;
    this.#deadEnds.add(state);
    const firstEnd = Math.min(...runs.map(({ attempt }) => attempt.endedAt));
    return runs.some((run) => {
      if (run.attempt.begunAt > firstEnd) return false;
      this.#sqlite.exec('SAVEPOINT run');
      const fits = this.#fits(run);
      if (run.attempt.status === 'answered') this.#sqlite.exec('ROLLBACK TO run');
      const found = fits && this.finds(runs.filter((other) => other !== run));
      this.#sqlite.exec('ROLLBACK TO run; RELEASE run');
      return found;
    });
  }

  #fits({ attempt, statements, answers, refusal, isLone }) {
    const theirs = statements.map((statement) => this.#answer(statement));
    if (answers.some((answer, index) => textOf(answer) !== textOf(theirs[index]))) return false;
    // The callback threw, so no commit was tried.
    if (attempt.status === 'answered' && refusal === undefined) return true;
    if (isLone && typeof theirs[0] === 'string') return refusal === theirs[0];
    return refusal === (this.#sqlite.pragma('foreign_key_check').length > 0 ? ORPHAN : undefined);
  }

  #answer([sql, params]) {
    try {
      return this.#sqlite.prepare(sql).all(params);
    } catch (error) {
      if (!error.code?.startsWith('SQLITE_CONSTRAINT')) throw error;
      return error.message;
    }
  }
}

function textOf(answer) {
  return typeof answer === 'string' ? answer : `[${answer.map((row) => JSON.stringify(row)).sort()}]`;
}

function describe({ attempt: { name, status, begunAt, endedAt }, statements, answers, refusal }) {
  const lines = statements.map(
    ([sql, params], index) => `  ${sql} -- ${params}: ${textOf(answers[index] ?? 'not seen')}`,
  );
  return [`${name}, from ${begunAt} to ${endedAt}, ${status}${refusal ? `: ${refusal}` : ''}`, ...lines].join('\n');
}
