// Writes rows that the client has worked out, under change capture. The user's triggers do not fire.

import type { Changeset } from './changeset/changeset.js';
import type { StorageEngine } from './engine.js';
import { areStoredAsGiven, type RowChange, writeRows } from './row-changes/apply.js';
import { runCaptured } from './run-captured.js';

/** Prepares the capture of the changes, and returns the function that writes them inside a SQLite transaction. */
export function capturedWriteOf(engine: StorageEngine, changes: readonly RowChange[]): (changeset: Changeset) => void {
  const written = [...new Set(changes.map(({ table }) => table))];
  const foreseen =
    !written.some((table) => engine.triggers.watchesInserts(table)) && areStoredAsGiven(written, changes);
  for (const table of written) engine.watch(table, [], !foreseen);
  const counted = written.filter((table) => table.logsSequence).map(({ name }) => name);
  const effects = {
    sequences: counted.length > 0 ? counted : undefined,
    mayReplace: false,
    recounted: [],
    shadows: [],
  };
  return (changeset) =>
    runCaptured(engine, changeset, effects, undefined, () => {
      writeRows(engine.connection, changes);
      for (const { table, after } of foreseen ? changes : []) {
        if (after === undefined) continue;
        engine.capture.inserting(table, after);
        if (table.rowid !== 'none') table.noteRowid(after[table.key[0] ?? 0]);
      }
    });
}
