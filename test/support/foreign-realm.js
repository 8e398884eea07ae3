// Does to this process what Jest does for every test file after the first. Import it before the package.

import { createRequire } from 'node:module';
import { runInNewContext } from 'node:vm';

const require = createRequire(import.meta.url);

// The addon stays loaded, with the error class that it was first given, while its JavaScript is loaded anew.
require('better-sqlite3')(':memory:').close();
for (const path of Object.keys(require.cache)) if (/better-sqlite3.*\.js$/.test(path)) delete require.cache[path];
require('better-sqlite3');

for (const name of ['Error', 'RangeError', 'TypeError', 'Promise', 'Object', 'Date', 'Uint8Array']) {
  globalThis[name] = runInNewContext(name);
}

// Fake timers, which nobody advances.
for (const name of ['setTimeout', 'setInterval', 'setImmediate', 'queueMicrotask']) globalThis[name] = () => ({});
globalThis.performance = { now: () => 0 };
