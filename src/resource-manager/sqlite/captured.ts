// Runs something that writes, and leaves in the journal exactly what it changed, whether or not it failed.

import type { Effects } from './effects.js';
import type { Engine } from './engine.js';
import type { Journal } from './journal.js';
import type { TouchedRows } from './touched-rows.js';

/** FTS5 overwrites part of this row of its data table in place, which fires no trigger. */
const FTS5_STRUCTURE = [10n];

/** Inside a SQLite transaction. Without `touched`, the caller sees to it that a failure undoes all of `write`. */
export function captured<Result>(
  engine: Engine,
  journal: Journal,
  effects: Pick<Effects, 'written' | 'sequences' | 'mayReplace' | 'writesVirtual'>,
  touched: TouchedRows | undefined,
  write: () => Result,
): Result {
  const { capture, connection } = engine;
  const { sequences, writesVirtual } = effects;
  const mark = journal.mark();
  if (sequences && journal.keepsUndo) journal.sequencesWere(sequences, engine.sequences.read(sequences));
  for (const table of writesVirtual ? effects.written : []) {
    if (table.shadow && table.name.endsWith('_data')) touched?.note(table, FTS5_STRUCTURE, table.read(FTS5_STRUCTURE));
  }
  capture.start(journal, touched, effects.mayReplace);
  let kept = touched !== undefined;
  try {
    const result = write();
    kept = true;
    return result;
  } finally {
    try {
      // A savepoint makes a virtual table write out what it has buffered.
      if (writesVirtual && connection.inTransaction) {
        capture.unlimited = true;
        connection.withoutSizeLimit(() => engine.sqlite.exec('SAVEPOINT flush; RELEASE flush'));
      }
    } finally {
      capture.stop();
    }
    if (kept && (touched === undefined || connection.inTransaction)) {
      touched?.settle(journal);
      if (sequences) journal.sequencesAre(sequences, engine.sequences.read(sequences));
    } else {
      journal.rewind(mark);
    }
  }
}
