// A client that lacks a SQL function cannot plan or finish a statement that calls it. SQLite's "no such function" would
// mislead if the shards do have that function, so the client asks shard 0, and then says how to supply it.

import { SprintError } from '../runtime/sprint-error.js';
import { quoteName } from '../sql/names.js';
import { missingFunctionIn, type UserFunctions } from '../sql/user-functions/user-functions.js';
import { distributed, isSqliteError, type Planned } from './plan.js';
import type { ShardAccess } from './route.js';

/** Returns the route for a statement whose planning has thrown, or throws the same error again. */
export function routeAfter(error: unknown, functions: UserFunctions): Planned {
  if (missingFunctionIn(error) === undefined) throw error;
  const explain = (): never => {
    throw error;
  };
  return distributed(false, explain, (access) => rethrow(access, error, functions));
}

/** Some plans compile their statement only once they run. */
export function explainingMissingFunctions(route: Planned, functions: UserFunctions): Planned {
  if (route.type !== 'distributed') return route;
  return { ...route, run: (access) => route.run(access).catch((error) => rethrow(access, error, functions)) };
}

async function rethrow(access: ShardAccess, error: unknown, { loadFailure }: UserFunctions): Promise<never> {
  const name = missingFunctionIn(error);
  // A client that has the deployed version has all that the shards have.
  if (name === undefined || (access.catalog.deployment && loadFailure === undefined)) throw error;
  try {
    await access.send(0, [{ type: 'statement', sql: `SELECT ${quoteName(name)}() WHERE 0`, params: [] }]);
  } catch (answer) {
    if (!isSqliteError(answer)) throw answer;
    // Any other error of SQLite's is about the number of arguments, and so shows that the shard has the function.
    if (missingFunctionIn(answer) !== undefined) throw answer;
  }
  throw new SprintError(
    'CONFIG',
    `The shards have the SQL function "${name}", and this client needs it too. Name the module that exports it under ` +
      `"procedures" in the configuration that is given to connect. ${loadFailure ?? ''}`.trimEnd(),
  );
}
