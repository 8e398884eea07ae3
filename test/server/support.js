// Servers for tests: one in the test's own process, or `sprintdb serve` as a process of its own.

import { once } from 'node:events';
import { open } from 'sprintdb';
import { WebSocket } from 'ws';
import { silentLogger } from '#src/runtime/process/silence.js';
import { Server } from '#src/server/server.js';
import { startSprintdb } from '../support/command-line.js';
import { eventually } from '../support/eventually.js';

export const BANK = `
  CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER NOT NULL CHECK (balance >= 0), owner TEXT UNIQUE);
  PARTITION TABLE account ON (id);
  INSERT INTO account VALUES (1, 100, 'Ada'), (2, 100, 'Bob'), (3, 100, 'Cy'), (4, 100, 'Di');`;

/** The test fails if the server logs an error. */
export async function serverFor(t, { schema = BANK, procedures, ...settings } = {}) {
  const db = await open(':memory:', { shards: 3, procedures });
  await db.exec(schema);
  const errors = [];
  const logger = { ...silentLogger, error: ({ stack }) => errors.push(stack) };
  const server = new Server(db, { listen: '127.0.0.1:0', timeoutMs: 60_000, idleMs: 60_000, ...settings }, logger);
  const url = await server.listen();
  t.after(async () => {
    await server.stop(0);
    await db.close();
    if (errors.length > 0) throw new Error(errors.join('\n'));
  });
  return { db, server, url, socketUrl: url.replace('http', 'ws') };
}

export async function startServer(t, args, options) {
  const run = startSprintdb(['serve', '--listen', '127.0.0.1:0', ...args], options);
  t.after(() => run.child.kill('SIGKILL'));
  const url = await eventually(() => {
    if (run.status !== undefined) throw new Error(run.stderr);
    return /"url":"(.*?)"/.exec(run.stdout)?.[1];
  });
  return Object.assign(run, { url, socketUrl: url.replace('http', 'ws') });
}

export const execute = (sql, more) => ({ type: 'execute', stmt: { sql, ...more } });

/** Posts a pipeline, and gives the reply with its `status`. */
export async function post(url, requests, { baton, token, path = '/v3/pipeline' } = {}) {
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const response = await fetch(url + path, { method: 'POST', headers, body: JSON.stringify({ baton, requests }) });
  return { status: response.status, ...(await response.json()) };
}

export async function metric(url, name) {
  const text = await (await fetch(`${url}/metrics`)).text();
  return Number(new RegExp(`^sprintdb_${name} (.*)`, 'm').exec(text)?.[1]);
}

/** A WebSocket that speaks JSON. `ask` gives the response, and `closed` the code and the reason. */
export async function rawSocket(url, { protocol = 'hrana3', hello = true } = {}) {
  const socket = new WebSocket(url, protocol ? [protocol] : []);
  const closed = new Promise((resolve) => socket.on('close', (code, reason) => resolve([code, String(reason)])));
  const waiting = new Map();
  let nextId = 0;
  socket.on('message', (data, isBinary) => {
    const message = isBinary ? {} : JSON.parse(data);
    waiting.get(message.request_id)?.(message.response ?? message.error);
  });
  await once(socket, 'open');
  socket.on('error', () => {});
  if (hello) socket.send('{"type":"hello","jwt":null}');
  const ask = (request) =>
    new Promise((resolve) => {
      waiting.set(nextId, resolve);
      socket.send(JSON.stringify({ type: 'request', request_id: nextId++, request }));
    });
  return { socket, ask, closed };
}
