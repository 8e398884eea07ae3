// Loads the procedures from their files, and names the version. A version is a digest of the modules and of the project
// files that they import, so it is the same on every machine that has the same files, in whichever folder.

import { createHash } from 'node:crypto';
import { existsSync, realpathSync } from 'node:fs';
import { dirname, relative, sep } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { Worker } from 'node:worker_threads';
import { loadProcedures } from '../../protocol/procedure.js';
import { messageOf } from '../../runtime/realm.js';
import { clearTimeout, setTimeout } from '../../runtime/timers.js';
import type { Loaded, ProcedureLoader } from '../versions.js';
import { type FreshModule, importFresh } from './fresh-import.js';
import { digestOf } from './import-hooks.js';

const LOAD_MS = 20_000;
/** Node never frees a module. */
const MAX_LOADS = 1000;
const VERSION_DIGITS = 12;

interface Success {
  readonly modules: readonly FreshModule[];
  readonly loaded: Loaded;
}

/** `urls` gives the modules that the configuration names at that moment. */
export function fileLoader(urls: () => readonly string[]): ProcedureLoader {
  let latest: Success | undefined;
  let loads = 0;

  async function load(isUntried: boolean): Promise<Loaded> {
    // Node remembers where a symbolic link once led, and a new release may be installed by changing one.
    const paths = urls().map((url) => realpathSync.native(fileURLToPath(url)));
    if (paths.length === 0) throw new Error('The configuration names no "procedures" module');
    if (latest && isCurrent(latest.modules, paths)) return latest.loaded;
    if (loads >= MAX_LOADS) throw new Error(`This process has loaded procedures ${MAX_LOADS} times. Restart it`);
    if (isUntried) await tryInWorker(paths);
    loads++;
    const modules = await inTime(importFresh(paths));
    if (!isCurrent(modules, paths)) throw new Error('The files changed while they were loaded');
    const procedures = await loadProcedures(modules.map(({ exports }) => exports));
    latest = { modules, loaded: { version: versionOf(modules), procedures } };
    return latest.loaded;
  }

  return (isUntried, done) => void load(isUntried).then(done, (error) => done({ problem: messageOf(error) }));
}

function isCurrent(modules: readonly FreshModule[], paths: readonly string[]): boolean {
  const isUnchanged = ([path, digest]: [string, string]): boolean => existsSync(path) && digestOf(path) === digest;
  return (
    modules.length === paths.length &&
    modules.every(({ path, files }, index) => path === paths[index] && [...files].every(isUnchanged))
  );
}

function versionOf(modules: readonly FreshModule[]): string {
  const listings = modules.map(({ path: module, files }) =>
    Array.from(files, ([path, digest]) => `${digest} ${relative(dirname(module), path).replaceAll(sep, '/')}`).sort(),
  );
  return createHash('sha256').update(JSON.stringify(listings)).digest('hex').slice(0, VERSION_DIGITS);
}

async function tryInWorker(paths: readonly string[]): Promise<void> {
  const workerData = paths.map((path) => pathToFileURL(path).href);
  const worker = new Worker(new URL('./trial.js', import.meta.url), { workerData });
  const trial = new Promise<void>((resolve, reject) => {
    worker.on('message', (problem) => (problem === null ? resolve() : reject(new Error(problem))));
    worker.on('error', reject);
    worker.on('exit', () => reject(new Error('The module exits, or waits for ever, while it is loaded')));
  });
  await inTime(trial).finally(() => void worker.terminate());
}

function inTime<Result>(loading: Promise<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error(`The module did not load within ${LOAD_MS / 1000} s`)), LOAD_MS);
    timer.unref();
    loading.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
