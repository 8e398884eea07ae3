// Counts what each statement text and procedure has cost a node, for `sprintdb_statements`.

import { MAX_TEXT_CHARACTERS, type NodeRows, textOfCall } from '../../protocol/inspection-messages.js';

const MAX_STATEMENTS = 1000;

export interface Usage {
  readonly text: string;
  calls: number;
  errors: number;
  rows: number;
  conflicts: number;
  waitMs: number;
  totalMs: number;
  maxMs: number;
}

export class StatementUsage {
  readonly #entries = new Map<string, Usage>();
  /** Some of the same entries, by the names of their procedures. It saves making a text for each call. */
  readonly #calls = new Map<string, Usage>();

  of(statement: string): Usage {
    const start = statement.length > MAX_TEXT_CHARACTERS ? statement.slice(0, MAX_TEXT_CHARACTERS) : statement;
    return this.#entries.get(start) ?? this.#add(start);
  }

  ofCall(procedure: string): Usage {
    const known = this.#calls.get(procedure);
    if (known !== undefined) return known;
    const text = textOfCall(procedure);
    const usage = this.of(text);
    if (usage.text === text) this.#calls.set(detached(procedure), usage);
    return usage;
  }

  get rows(): NodeRows['sprintdb_statements'][] {
    return [...this.#entries.values()]
      .filter(({ calls, conflicts }) => calls + conflicts > 0)
      .map((each) => [
        each.text,
        each.calls,
        each.errors,
        each.rows,
        each.conflicts,
        each.waitMs,
        each.totalMs,
        each.maxMs,
      ]);
  }

  /** A full table forgets the half of its statements that have taken the least time. */
  #add(statement: string): Usage {
    if (this.#entries.size >= MAX_STATEMENTS) {
      const costOf = ({ totalMs, waitMs }: Usage): number => totalMs + waitMs;
      const cheapestFirst = [...this.#entries.values()].sort((one, other) => costOf(one) - costOf(other));
      for (const { text } of cheapestFirst.slice(0, MAX_STATEMENTS / 2)) this.#entries.delete(text);
      this.#calls.clear();
    }
    const text = detached(statement);
    const usage = { text, calls: 0, errors: 0, rows: 0, conflicts: 0, waitMs: 0, totalMs: 0, maxMs: 0 };
    this.#entries.set(text, usage);
    return usage;
  }
}

/** Copies a string. A slice would keep alive the whole of the text or message that it was cut from. */
export function detached(text: string): string {
  return Buffer.from(text, 'utf16le').toString('utf16le');
}
