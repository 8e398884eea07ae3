// Reads the configuration file as JSON. `schema.ts` then checks its shape.

import { readFileSync } from 'node:fs';
import { SprintError } from '../../runtime/sprint-error.js';

export function readJson(path: string): unknown {
  let text: string;
  let value: unknown;
  try {
    text = readFileSync(path, 'utf8').replace(/^\uFEFF/, '');
    value = JSON.parse(text);
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    if (code === 'ENOENT') {
      throw new SprintError('CONFIG', `There is no configuration at ${path}. Write one with "sprintdb init".`);
    }
    throw new SprintError('CONFIG', `${path} ${code ? 'cannot be read' : 'is not valid JSON'}: ${message}`);
  }
  const repeated = repeatedKeyIn(text);
  if (repeated !== undefined)
    throw new SprintError('CONFIG', `${path}: ${repeated} is given twice. Keep one, or rename one.`);
  return value;
}

/**
 * Finds a key that occurs twice in one object of valid JSON. `JSON.parse` keeps only the last, so a node's entry that
 * was copied and not renamed would silently drop a node.
 */
function repeatedKeyIn(json: string): string | undefined {
  const objects: Set<string>[] = [];
  for (const [mark, string = '', colon] of json.matchAll(/("(?:[^"\\]|\\.)*")(\s*:)?|[{}]/g)) {
    if (mark === '{') objects.push(new Set());
    else if (mark === '}') objects.pop();
    else if (colon) {
      const key: string = JSON.parse(string);
      if (objects.at(-1)?.has(key)) return string;
      objects.at(-1)?.add(key);
    }
  }
  return undefined;
}
