// Node's module hooks. Node caches an ES module for ever under its URL, so a file is loaded anew only under a new URL. The
// loader adds a mark to the URL of the procedures module, and these hooks pass it on to every project file that is
// imported from there. They leave all other imports alone. They work both on a thread of their own, where the next hook
// answers with a promise, and on the main thread, where it answers at once.

import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import type { InitializeHook, LoadHook, ResolveFnOutput, ResolveHook } from 'node:module';
import { fileURLToPath } from 'node:url';
import type { MessagePort } from 'node:worker_threads';
import { isProjectFile } from './project-files.js';

/** The query parameter whose value names one load. */
export const MARK = 'sprintdb-load';

/** What the hooks tell the loader about each marked file, just before Node reads it. */
export interface ImportedFile {
  readonly mark: string;
  readonly path: string;
  readonly digest: string;
}

let loader: MessagePort | undefined;

export const initialize: InitializeHook<MessagePort> = (port) => {
  loader = port;
};

export const resolve: ResolveHook = (specifier, context, next) => {
  const { parentURL = '' } = context;
  const mark = markOf(parentURL);
  const answer = next(specifier, context);
  if (mark === null || specifier === 'sprintdb') return answer;
  const passOn = (resolved: ResolveFnOutput): ResolveFnOutput =>
    isProjectFile(resolved.url, parentURL) ? { ...resolved, url: marked(resolved.url, mark) } : resolved;
  return 'url' in answer ? passOn(answer) : answer.then(passOn);
};

export const load: LoadHook = (url, context, next) => {
  const mark = markOf(url);
  if (mark !== null) {
    const path = fileURLToPath(url);
    loader?.postMessage({ mark, path, digest: digestOf(path) } satisfies ImportedFile);
  }
  return next(url, context);
};

export function marked(url: string, mark: string): string {
  const parsed = new URL(url);
  parsed.searchParams.set(MARK, mark);
  return parsed.href;
}

export function digestOf(path: string): string {
  return createHash('sha256').update(readFileSync(path)).digest('hex');
}

function markOf(url: string): string | null {
  return url.startsWith('file:') && url.includes(MARK) ? new URL(url).searchParams.get(MARK) : null;
}
