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
  'src/transfer',
  'src/client',
  'src/cluster',
  'src/transaction-manager',
  'src/resource-manager',
  'src/log-service',
  'src/consensus',
  'src/sql',
  'src/runtime',
];

function readSources() {
  const files = ['src', 'tpcc', 'microbench'].flatMap((folder) =>
    readdirSync(join(ROOT, folder), { recursive: true })
      .filter((name) => name.endsWith('.ts'))
      .map((name) => join(folder, name)),
  );
  return new Map(files.map((file) => [file, readFileSync(join(ROOT, file), 'utf8')]));
}

function graphOf(sources) {
  const importsOf = (file, text) =>
    [...text.matchAll(/(?:from |import\()'(\.[^']+)\.js'/g)].map(([, path]) =>
      relative('.', join(dirname(file), `${path}.ts`)),
    );
  return new Map([...sources].map(([file, text]) => [file, importsOf(file, text)]));
}

function upwardImports(graph) {
  const depth = (file) => LAYERS.findIndex((layer) => file.startsWith(`${layer}/`));
  return [...graph].flatMap(([file, imports]) =>
    imports.filter((target) => depth(file) < 0 || depth(target) < depth(file)).map((target) => `${file} -> ${target}`),
  );
}

function cycles(graph) {
  const found = [];
  const done = new Set();
  const visit = (file, path) => {
    if (path.includes(file)) found.push([...path.slice(path.indexOf(file)), file].join(' -> '));
    if (path.includes(file) || done.has(file)) return;
    for (const target of graph.get(file) ?? []) visit(target, [...path, file]);
    done.add(file);
  };
  for (const file of graph.keys()) visit(file, []);
  return found;
}

test('imports point down, and form no cycle', () => {
  const graph = graphOf(readSources());
  assert.deepEqual(upwardImports(graph), []);
  assert.deepEqual(cycles(graph), []);
});

test('the check sees an upward import and a cycle', () => {
  const graph = graphOf(
    new Map([
      ['src/sql/a.ts', "import { b } from '../client/b.js';"],
      ['src/client/b.ts', "await import('../sql/a.js');"],
    ]),
  );
  assert.deepEqual([upwardImports(graph).length, cycles(graph).length], [1, 1]);
});
