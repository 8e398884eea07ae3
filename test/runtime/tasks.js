import { threadId } from 'node:worker_threads';

export const doubleElsewhere = (value) => ({ doubled: 2 * value, threadId });

export function failWithCode() {
  throw Object.assign(new Error('the disk is full'), { code: 'ENOSPC' });
}

export const exitThread = () => process.exit(1);
