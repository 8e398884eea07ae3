// Checks that better-sqlite3 has a binary that this Node can load, since an install can succeed without one. The check
// must come before the first use, which would otherwise crash the process or fail with an error that blames a folder or
// a statement.

import { createRequire } from 'node:module';
import Sqlite from 'better-sqlite3';
import { SprintError } from './sprint-error.js';

let loaded = false;

export function loadSqlite(): void {
  if (loaded) return;
  const version = installedVersion();
  if (Number.parseInt(version, 10) >= 13 && Number.parseInt(process.versions.node, 10) < 22) {
    throw new SprintError(
      'CONFIG',
      `better-sqlite3 ${version} needs Node 22 or later, and would crash Node ${process.versions.node}. Upgrade Node, or run "npm install better-sqlite3@12".`,
    );
  }
  try {
    new Sqlite(':memory:').close();
  } catch (cause) {
    const { message } = cause as Error;
    const remedy = message.includes('NODE_MODULE_VERSION')
      ? 'It was built for another version of Node: run "npm rebuild better-sqlite3".'
      : 'If install scripts were blocked, run "npm install-scripts approve better-sqlite3" and "npm rebuild better-sqlite3". If a bundler built this program, mark sprintdb as external.';
    const reason = message.split('\n', 1)[0]?.replace(/ Tried:$/, '');
    throw new SprintError(
      'CONFIG',
      `SQLite's binary, of the package better-sqlite3, cannot be loaded (${reason}). ${remedy}`,
      { cause },
    );
  }
  loaded = true;
}

/** Returns the empty string inside a bundle, which has no package.json to read. */
function installedVersion(): string {
  try {
    return createRequire(import.meta.url)('better-sqlite3/package.json').version;
  } catch {
    return '';
  }
}
