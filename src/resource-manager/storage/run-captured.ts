// Runs a write under change capture. Afterwards the changeset holds exactly what the write changed, even if it failed.

import type { TouchedRows } from './capture/touched-rows.js';
import type { Changeset } from './changeset/changeset.js';
import type { StatementEffects } from './compile/effects.js';
import type { StorageEngine } from './engine.js';

/**
 * Call it inside a SQLite transaction. Capture is indirect if `touched` is given. Otherwise the caller must make sure
 * that a failure undoes all of `write`.
 */
export function runCaptured<Result>(
  engine: StorageEngine,
  changeset: Changeset,
  {
    sequences,
    shadows,
    mayReplace,
    recounted,
  }: Pick<StatementEffects, 'sequences' | 'shadows' | 'mayReplace' | 'recounted'>,
  touched: TouchedRows | undefined,
  write: () => Result,
): Result {
  const mark = changeset.mark();
  if (sequences && changeset.keepsUndo) changeset.sequencesWere(sequences, engine.sequences.read(sequences));
  const recordShadows = shadows.length > 0 ? engine.shadows.start(shadows) : undefined;
  for (const table of recounted) touched?.count(table);
  engine.capture.start(changeset, touched, mayReplace);
  let kept = false;
  try {
    const result = write();
    kept = true;
    return result;
  } finally {
    engine.capture.stop();
    if (kept || (touched !== undefined && engine.connection.inTransaction)) {
      orRollBack(engine, () => {
        touched?.recordChanges(changeset, engine.keyCheck);
        if (sequences) changeset.sequencesAre(sequences, engine.sequences.read(sequences));
        recordShadows?.(changeset);
      });
    } else {
      changeset.rewind(mark);
    }
  }
}

/**
 * Changes that could not be recorded must not be kept. The statement has ended, so the whole transaction rolls back.
 */
export function orRollBack({ connection }: StorageEngine, record: () => void): void {
  try {
    record();
  } catch (error) {
    if (connection.inTransaction) connection.run('ROLLBACK');
    throw error;
  }
}
