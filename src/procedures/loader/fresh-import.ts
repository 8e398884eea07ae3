// Imports modules, and the project files that they import, as those are on disk now, whatever Node has cached.

import { randomUUID } from 'node:crypto';
import Module, { createRequire } from 'node:module';
import { pathToFileURL } from 'node:url';
import { types } from 'node:util';
import { MessageChannel, type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import { digestOf, type ImportedFile, initialize, load, marked, resolve } from './import-hooks.js';
import { isProjectFile } from './project-files.js';

export interface FreshModule {
  readonly path: string;
  readonly exports: object;
  /** The digests, by path, of the module and of the project files that no earlier module had imported. */
  readonly files: ReadonlyMap<string, string>;
}

/** Each pass can uncover CommonJS files that only the fresh copies of others require. */
const MAX_PASSES = 5;
/** From this version on, Node warns that hooks on a thread of their own are deprecated. */
const SYNCHRONOUS_HOOKS_NODE = 26;

const { cache } = createRequire(import.meta.url);
/** The hooks' reports for each import under way, by its mark. */
const reports = new Map<string, ImportedFile[]>();
let hooks: MessagePort | undefined;

/**
 * CommonJS files are cached by path, so a mark does not make them fresh: they have to leave the cache. Which they are
 * shows only once they have been imported, and so an import that met a cached one is repeated.
 */
export async function importFresh(paths: readonly string[]): Promise<FreshModule[]> {
  const required = new Set<string>();
  for (let pass = 0; pass < MAX_PASSES; pass++) {
    for (const path of required) delete cache[path];
    const cachedBefore = new Set(Object.keys(cache));
    const seen = new Set<string>();
    const [result] = await Promise.allSettled([importOnce(paths, seen)]);
    for (const path of seen) if (path in cache) required.add(path);
    if ([...seen].some((path) => cachedBefore.has(path))) continue;
    if (result.status === 'rejected') throw result.reason;
    return result.value;
  }
  throw new Error('Its CommonJS files keep coming from the cache');
}

/** Adds the paths of the project files to `seen`, even if the import fails. */
async function importOnce(paths: readonly string[], seen: Set<string>): Promise<FreshModule[]> {
  const port = registeredHooks();
  const mark = randomUUID();
  const imported: ImportedFile[] = [];
  const modules: FreshModule[] = [];
  reports.set(mark, imported);
  try {
    for (const path of paths) {
      const [result] = await Promise.allSettled([import(marked(pathToFileURL(path).href, mark))]);
      collectReports(port);
      const files = new Map(imported.splice(0).map((file) => [file.path, file.digest]));
      // The loop also visits the entries that it adds.
      for (const file of files.keys()) {
        seen.add(file);
        for (const child of requiredBy(file)) if (!seen.has(child)) files.set(child, digestOf(child));
      }
      if (result.status === 'rejected') throw result.reason;
      if (!seen.has(path)) throw new Error('This program loads modules in a way that cannot load one anew');
      modules.push({ path, exports: result.value, files });
    }
    return modules;
  } finally {
    reports.delete(mark);
  }
}

/** The project files that a file has loaded with `require`. In an ES module, that comes from `createRequire`. */
function requiredBy(path: string): string[] {
  const children = cache[path]?.children ?? Object.values(cache).filter((each) => each?.parent?.filename === path);
  return children.flatMap((child) => {
    if (!child || !isProjectFile(pathToFileURL(child.filename).href, pathToFileURL(path).href)) return [];
    if (!types.isModuleNamespaceObject(child.exports)) return [child.filename];
    throw new Error(
      `Node cannot load ${child.filename} anew, since ${path} requires that ES module. Import it instead`,
    );
  });
}

/** The hooks slow every import, so a process registers them only when it first meets a deploy. */
function registeredHooks(): MessagePort {
  if (hooks) return hooks;
  const { port1, port2 } = new MessageChannel();
  if (Number.parseInt(process.versions.node, 10) >= SYNCHRONOUS_HOOKS_NODE && 'registerHooks' in Module) {
    initialize(port2);
    (Module.registerHooks as (hooks: object) => void)({ resolve, load });
  } else {
    Module.register(new URL('./import-hooks.js', import.meta.url), { data: port2, transferList: [port2] });
  }
  hooks = port1;
  return hooks;
}

function collectReports(port: MessagePort): void {
  for (let next = receiveMessageOnPort(port); next; next = receiveMessageOnPort(port)) {
    const file: ImportedFile = next.message;
    reports.get(file.mark)?.push(file);
  }
}
