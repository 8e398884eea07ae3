// A worker thread that loads the procedures before the node itself does. If their top level exits, loops or fills the
// memory, only this thread ends. Otherwise one deploy could take down every data node at once.

import { parentPort, workerData } from 'node:worker_threads';
import { loadProcedures } from '../../protocol/procedure.js';
import { messageOf } from '../../runtime/realm.js';

parentPort?.postMessage(await loadProcedures(workerData).then(() => null, messageOf));
