// The build that the SQL tests judge. It is this one, unless SPRINTDB_CHECKOUT names the folder of another built
// checkout. That is how to show that a new test fails on older code.

import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';

const folder = process.env.SPRINTDB_CHECKOUT;
const root = folder ? pathToFileURL(`${resolve(folder)}/`) : new URL('../../', import.meta.url);

/** The URL of a compiled module of that build, from its path below `src`. */
export function moduleUrl(path) {
  return new URL(`dist/src/${path}`, root);
}

export const { open, procedure } = await import(moduleUrl('client/index.js'));
