import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { test } from 'node:test';

const ROOT = join(import.meta.dirname, '..', '..');

/** From the top down. A folder may import from itself and from those after it. */
const LAYERS = [
  'src/cli',
  'microbench',
  'tpcc',
  'src/tools',
  'src/server',
  'src/client',
  'src/backup',
  'src/cluster',
  'src/resource-manager',
  'src/transaction-manager',
  'src/query',
  'src/procedures',
  'src/protocol',
  'src/multicast',
  'src/log-service',
  'src/consensus',
  'src/sqlite',
  'src/sql',
  'src/runtime',
];

/** Imports that point down and are barred all the same, as pairs of the importing and the imported folder. */
const BARRED = [
  // A shard and a client know each other only by their messages.
  ['src/resource-manager', 'src/transaction-manager'],
  ['src/resource-manager', 'src/query'],
  // These reach the world only through the `Runtime` interface, so that they run in the simulator.
  ...[
    'src/resource-manager',
    'src/transaction-manager',
    'src/query',
    'src/protocol',
    'src/multicast',
    'src/log-service',
  ].flatMap((folder) => [
    [folder, 'src/runtime/sockets'],
    [folder, 'src/runtime/process'],
  ]),
];

function readSources() {
  const files = ['src', 'tpcc', 'microbench'].flatMap((folder) =>
    readdirSync(join(ROOT, folder), { recursive: true })
      .filter((name) => name.endsWith('.ts'))
      .map((name) => join(folder, name)),
  );
  return new Map(files.map((file) => [file, readFileSync(join(ROOT, file), 'utf8')]));
}

/** Every import, as a pair of the importing and the imported file. */
function importsIn(sources) {
  return [...sources].flatMap(([file, text]) =>
    [...text.matchAll(/(?:from |import\()'(\.[^']+)\.js'/g)].map(([, path]) => [
      file,
      relative('.', join(dirname(file), `${path}.ts`)),
    ]),
  );
}

function wrongImports(imports) {
  const isIn = (file, folder) => file.startsWith(`${folder}/`);
  const depth = (file) => LAYERS.findIndex((layer) => isIn(file, layer));
  const isBarred = (file, target) => BARRED.some(([from, to]) => isIn(file, from) && isIn(target, to));
  return imports
    .filter(([file, target]) => depth(file) < 0 || depth(target) < depth(file) || isBarred(file, target))
    .map(([file, target]) => `${file} -> ${target}`);
}

/**
 * Finds the cycles among the entries of each folder, be they files or folders. An import joins the two entries at
 * which the paths of its files part. The folders in `src` count as the top level, beside `tpcc` and `microbench`.
 */
function cycles(imports) {
  const graph = new Map();
  for (const files of imports) {
    const [from, to] = files.map((file) => file.replace(/^src\//, '').split('/'));
    const length = from.findIndex((name, level) => name !== to[level]) + 1;
    const entry = from.slice(0, length).join('/');
    graph.set(entry, new Set(graph.get(entry)).add(to.slice(0, length).join('/')));
  }
  const found = [];
  const done = new Set();
  const visit = (entry, path) => {
    if (path.includes(entry)) found.push([...path.slice(path.indexOf(entry)), entry].join(' -> '));
    if (path.includes(entry) || done.has(entry)) return;
    for (const target of graph.get(entry) ?? []) visit(target, [...path, entry]);
    done.add(entry);
  };
  for (const entry of graph.keys()) visit(entry, []);
  return found;
}

test('imports point down', () => {
  assert.deepEqual(wrongImports(importsIn(readSources())), []);
});

test('the files and folders of every level form no cycle', () => {
  assert.deepEqual(cycles(importsIn(readSources())), []);
});

test('the checks see an upward import, a barred one, and a cycle of folders whose files form none', () => {
  const imports = importsIn(
    new Map([
      ['src/sql/a.ts', "await import('../client/b.js');"],
      ['src/query/a.ts', "import { b } from '../runtime/sockets/b.js';"],
      ['src/cluster/left/a.ts', "import { b } from '../right/b.js';"],
      ['src/cluster/right/c.ts', "import { d } from '../left/d.js';"],
    ]),
  );
  assert.deepEqual(wrongImports(imports), [
    'src/sql/a.ts -> src/client/b.ts',
    'src/query/a.ts -> src/runtime/sockets/b.ts',
  ]);
  assert.deepEqual(cycles(imports), ['cluster/left -> cluster/right -> cluster/left']);
});
