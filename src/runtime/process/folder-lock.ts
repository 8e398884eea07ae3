// One owner for a folder. The system holds the lock, on the file sprintdb.lock, and releases it however its owner ends.
// No process id or socket takes part, so it also holds between threads, and between containers that share a volume.
//
// The lock belongs to a descriptor, not to the process. A POSIX lock, which SQLite takes, is dropped as soon as its
// process closes any descriptor of the file, as an application does when it copies its own folder. The two kinds
// exclude each other, so release 0.1, which locks this file through SQLite, still takes turns with this one.

import { spawnSync } from 'node:child_process';
import { closeSync, openSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { SprintError } from '../sprint-error.js';

type Release = () => void;

/** An open file description lock on Linux, flock on macOS, and LockFileEx on Windows. */
interface LockAddon {
  tryLock(descriptor: number, offset: number, length: number): boolean;
}

/** Windows lets nobody read locked bytes, so there the lock covers only SQLite's, far beyond the end of the file. */
const LOCKED_RANGE = process.platform === 'win32' ? { offset: 2 ** 30, length: 512 } : { offset: 0, length: 0 };

/** The garbage collector would close a connection that nothing else refers to. */
const lockingConnections = new Set<Sqlite.Database>();

/** Returns what releases the lock. */
export function lockFolder(folder: string): Release {
  const file = join(folder, 'sprintdb.lock');
  const addon = loadAddon();
  const release = addon
    ? holdOpen(file, 'a+', (descriptor) => addon.tryLock(descriptor, LOCKED_RANGE.offset, LOCKED_RANGE.length))
    : lockWithoutAddon(folder, file);
  if (release) return release;
  throw new SprintError(
    'CONFIG',
    `${folder} is in use: it is locked by another process, or already open in this one. Close that first, or choose another folder.`,
  );
}

/**
 * The addon has no binary for some systems, of which Alpine Linux is the most common. Its version is pinned, because
 * those from 1.6 on crash Node 20.
 */
function loadAddon(): LockAddon | undefined {
  try {
    return createRequire(import.meta.url)('fs-native-extensions');
  } catch {
    return undefined;
  }
}

/** Keeps a descriptor open until it is released, provided that `lock` succeeds on it. */
function holdOpen(path: string, flags: string, lock: (descriptor: number) => boolean): Release | undefined {
  const descriptor = openSync(path, flags, 0o600);
  let held = false;
  try {
    held = lock(descriptor);
  } catch (error) {
    // This is how Windows says that the bytes are locked.
    if ((error as NodeJS.ErrnoException).code !== 'EBUSY') throw error;
  } finally {
    if (!held) closeSync(descriptor);
  }
  if (!held) return undefined;
  return () => {
    // A second release would close whichever file has the number by then.
    if (held) closeSync(descriptor);
    held = false;
  };
}

/** SQLite's lock excludes every other kind of owner. The folder's flock outlasts it, and excludes owners of this kind. */
function lockWithoutAddon(folder: string, file: string): Release | undefined {
  const releaseFolder = holdOpen(folder, 'r', lockByCommand);
  if (!releaseFolder) return undefined;
  let releaseFile: Release | undefined;
  try {
    releaseFile = lockBySqlite(file);
  } finally {
    if (!releaseFile) releaseFolder();
  }
  if (!releaseFile) return undefined;
  return () => {
    releaseFile();
    releaseFolder();
  };
}

/** The command locks the descriptor that it inherits, and the lock stays with our copy. False only if it is taken. */
function lockByCommand(descriptor: number): boolean {
  const { status, stderr } = spawnSync('flock', ['-n', '3'], { stdio: ['ignore', 'ignore', 'pipe', descriptor] });
  return !(status === 1 && stderr.length === 0);
}

function lockBySqlite(file: string): Release | undefined {
  const connection = new Sqlite(file, { timeout: 0 });
  try {
    connection.exec('PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE');
  } catch (error) {
    connection.close();
    if ((error as { code?: unknown }).code === 'SQLITE_BUSY') return undefined;
    throw error;
  }
  lockingConnections.add(connection);
  return () => {
    lockingConnections.delete(connection);
    connection.close();
  };
}
