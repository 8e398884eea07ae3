// Runs a scenario's statements as the libSQL server does. Every number is then bound as a REAL, as the JavaScript
// clients send it, and each row must have SQLite's own types.

import { Database } from '#src/client/database.js';
import { newConnectionState } from '#src/query/connection-state.js';
import { Bound } from '#src/server/statements/bound.js';
import { prepare } from '#src/server/statements/prepared.js';
import { withTypes } from './oracle.js';

export function servedScenario(scenario) {
  return { ...scenario, schema: { ...scenario.schema, isServed: true } };
}

export function servedWay(way) {
  const open = async (folder, options) => {
    const db = await way.open(folder, options);
    const manager = Database.managerOf(db);
    const state = newConnectionState();
    const [beginAttempt, beginTransaction] = [manager.begin.bind(manager), db.begin.bind(db)];
    let attempt;
    manager.begin = (_, ...rest) => {
      attempt = beginAttempt(state, ...rest);
      return attempt;
    };
    db.serve = servedBy((task) => manager.statement(state, task, manager.client.clock.nowMs() + 30_000));
    db.begin = async () =>
      Object.assign(await beginTransaction(), { serve: servedBy((task) => attempt.statements.statement(task)) });
    return db;
  };
  return { ...way, name: `${way.name}, served`, open };
}

function servedBy(run) {
  return async (sql, params = []) => {
    const bound = new Bound(prepare(sql), params, false);
    const result = await run(bound.task());
    return { ...result, rows: bound.rowsOf(result).map(withTypes) };
  };
}
