// The library shows both the INTEGER 2 and the REAL 2.0 as the number 2. A server's clients can tell the two apart, so
// it asks for rows of `ExactValue`s. For the parameters' types, see `withRealParameters`.

import type { Operation } from '../protocol/operations.js';
import { toExact } from '../sql/values.js';
import { type DirectRoute, editingOperations, type Route, withOverrides } from './route.js';

/** Makes the route of a SELECT, or of a write with RETURNING, give rows of `ExactValue`s. */
export function withExactResults(route: Route): Route {
  if (route.type === 'control') return route;
  if (route.type === 'direct') return exactDirect(route);
  const run: typeof route.run = (access) => {
    const edited = editingOperations(access, exactOperation);
    return route.run(withOverrides(edited, { send: edited.send, wantsExactResults: true }));
  };
  return route.fastPath ? { ...route, fastPath: exactDirect(route.fastPath), run } : { ...route, run };
}

function exactDirect(route: DirectRoute): DirectRoute {
  return { ...route, operation: exactOperation(route.operation) };
}

function exactOperation(operation: Operation): Operation {
  if (operation.type !== 'statement' || operation.exact) return operation;
  // On Node 20, a literal that starts with a spread and then adds fields is five times as slow to make and to encode.
  return { noWholeReals: true, ...operation, params: operation.params.map(toExact), exact: true };
}
