// Recognizes the errors of a full disk, and explains them to the user.

import { SprintError } from './sprint-error.js';

const CODES: readonly unknown[] = ['ENOSPC', 'EDQUOT', 'SQLITE_FULL'];

export function isFullDisk(error: unknown): error is NodeJS.ErrnoException {
  return CODES.includes((error as NodeJS.ErrnoException | null | undefined)?.code);
}

/**
 * Returns an error that names the file, which the operating system's does not. Returns undefined if the disk was not
 * full.
 */
export function explainFullDisk(cause: unknown, path: string): SprintError | undefined {
  if (!isFullDisk(cause)) return undefined;
  const message = `${path} cannot be written (${cause.message}). The disk is full: free some space, and try again.`;
  return new SprintError('UNAVAILABLE', message, { cause });
}
