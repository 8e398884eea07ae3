// Runs something that writes, and leaves in the journal exactly what it changed, whether or not it failed.

import type { TouchedRows } from './capture/touched-rows.js';
import type { Journal } from './changeset/changeset.js';
import type { Effects } from './compile/effects.js';
import type { Engine } from './engine.js';

/** Inside a SQLite transaction. Without `touched`, the caller sees to it that a failure undoes all of `write`. */
export function captured<Result>(
  engine: Engine,
  journal: Journal,
  { sequences, shadows, mayReplace, recounted }: Pick<Effects, 'sequences' | 'shadows' | 'mayReplace' | 'recounted'>,
  touched: TouchedRows | undefined,
  write: () => Result,
): Result {
  const mark = journal.mark();
  if (sequences && journal.keepsUndo) journal.sequencesWere(sequences, engine.sequences.read(sequences));
  const recordShadows = shadows.length > 0 ? engine.shadows.start(shadows) : undefined;
  for (const table of recounted) touched?.count(table);
  engine.capture.start(journal, touched, mayReplace);
  let kept = false;
  try {
    const result = write();
    kept = true;
    return result;
  } finally {
    engine.capture.stop();
    if (kept || (touched !== undefined && engine.connection.inTransaction)) {
      settle(engine, () => {
        touched?.settle(journal, engine.keyCheck);
        if (sequences) journal.sequencesAre(sequences, engine.sequences.read(sequences));
        recordShadows?.(journal);
      });
    } else {
      journal.rewind(mark);
    }
  }
}

/** Changes that could not be recorded must not be kept, and the statement can no longer be undone alone. */
function settle({ connection }: Engine, record: () => void): void {
  try {
    record();
  } catch (error) {
    if (connection.inTransaction) connection.run('ROLLBACK');
    throw error;
  }
}
