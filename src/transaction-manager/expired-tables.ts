// Remembers the temporary tables and views that ended with this Database's transactions, to explain why they are gone.

import { explainSystemTable } from '../query/system-tables.js';
import { SprintError } from '../runtime/sprint-error.js';
import type { Catalog } from '../sql/catalog/catalog.js';
import { temporariesOf } from '../sql/catalog/temporary.js';
import { fold } from '../sql/names.js';

const MAX_NAMES = 64;

export class ExpiredTables {
  #names: string[] = [];

  /** Call it with the catalog that a transaction had at its end. */
  note(catalog: Catalog): void {
    const names = temporariesOf(catalog).flatMap(({ name, table }) => (name === table ? fold(name) : []));
    this.#names = [...new Set([...names, ...this.#names])].slice(0, MAX_NAMES);
  }

  explain(error: unknown): unknown {
    if (!(error instanceof SprintError)) return error;
    const name = /^no such (?:table|view): (?:temp\.|main\.)?(.*)$/is.exec(error.message)?.[1];
    if (name === undefined || !this.#names.includes(fold(name))) return explainSystemTable(error);
    return new SprintError(
      error.code,
      `${error.message}. It was temporary, and ended with its transaction. Create and use it in one transaction or script.`,
    );
  }
}
