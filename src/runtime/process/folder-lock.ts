// Gives a folder one owner at a time. The operating system holds the lock, on the file sprintdb.lock, and releases it
// however the owner ends. It involves no process id or socket, so it also works between threads, and between containers
// that share a volume.
//
// The lock belongs to a file descriptor, not to the process. A POSIX lock, which SQLite takes, would not do: it is
// dropped as soon as its process closes any descriptor of the file, as an application does when it copies its own
// folder. The two kinds of lock exclude each other, so this code and release 0.1, which locks the file through SQLite,
// still keep each other out.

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

/**
 * Windows lets nobody read locked bytes, so there the lock covers only the range that SQLite locks, far beyond the
 * file's end.
 */
const LOCKED_RANGE = process.platform === 'win32' ? { offset: 2 ** 30, length: 512 } : { offset: 0, length: 0 };

/** Keeps the connections that hold locks reachable, or the garbage collector would close them. */
const lockingConnections = new Set<Sqlite.Database>();

/** Locks the folder or throws. Returns a function that releases the lock. */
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

/**
 * Takes two locks. SQLite's lock on the file excludes owners that use the addon or release 0.1. An flock on the folder
 * excludes other owners without the addon, and holds even if SQLite's lock is dropped.
 */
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

/**
 * Runs flock(1) on an inherited copy of the descriptor; the lock stays with our copy after the command exits. Returns
 * false only if another owner has the lock.
 */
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
