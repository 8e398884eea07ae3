// Importing this turns off the client's guard against using a Database inside its own callback. The guard
// makes every promise of the process slower for each callback that is running, and the callback of a
// simulated client that crashed runs for ever. It has no part in any protocol, and its own test.

import { CallbackScope } from '#src/client/callback-scope.js';
import { TransactionHandle } from '#src/client/transaction.js';

CallbackScope.prototype.run = async (handle, callback) => {
  try {
    return await callback();
  } finally {
    TransactionHandle.end(handle);
  }
};
