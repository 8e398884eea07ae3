// Given to `node --import`, it makes a package's name stand for another of its versions, which package.json
// installs under an alias. PEER_ALIASES holds a JSON object from names to aliases.

import { register } from 'node:module';
import { isMainThread } from 'node:worker_threads';

const aliases = JSON.parse(process.env.PEER_ALIASES);

export function resolve(specifier, context, nextResolve) {
  const [name, ...path] = specifier.split('/');
  return nextResolve(Object.hasOwn(aliases, name) ? [aliases[name], ...path].join('/') : specifier, context);
}

if (isMainThread) register(import.meta.url);
