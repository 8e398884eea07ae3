import { SprintError } from './sprint-error.js';

const CODES: readonly unknown[] = ['ENOSPC', 'EDQUOT', 'SQLITE_FULL'];

export function isFullDisk(error: unknown): error is NodeJS.ErrnoException {
  return CODES.includes((error as NodeJS.ErrnoException | null | undefined)?.code);
}

/** The system's own error for a failed write names no file. Gives nothing if the disk had room. */
export function explainFullDisk(cause: unknown, path: string): SprintError | undefined {
  if (!isFullDisk(cause)) return undefined;
  const message = `${path} cannot be written (${cause.message}). The disk is full: free some space, and try again.`;
  return new SprintError('UNAVAILABLE', message, { cause });
}
