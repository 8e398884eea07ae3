// The folders under test/fixtures: what they hold, and how each kind is started. Later releases must open
// them, so no script may change while a fixture that was written from it is kept.

import { join } from 'node:path';
import { connect } from 'sprintdb';
import { Database } from '#src/client/database.js';
import { loadConfig } from '#src/cluster/config/config.js';
import { startEmbedded } from '#src/cluster/connect/embedded.js';
import { NodeHost } from '#src/cluster/node/node-host.js';
import { reservePort } from '#src/tools/local-cluster/ports.js';

export const FORMATS = [1, 2, 3];
export const fixtureOf = (format, kind) => join(import.meta.dirname, '..', 'fixtures', `format-${format}`, kind);

/**
 * A format is named for the highest version in its folders. From format 3 on, every database has been resharded. The
 * journals of `planned` hold the votes of planned rounds, and `groups` has two log groups and a multicast.
 */
export const kindsOf = (format) => [
  'embedded',
  'coordinated',
  'uncoordinated',
  ...(format > 2 ? ['planned', 'groups'] : []),
];
/** From format 3 on: the backups of the `groups` database. */
export const BACKUPS = ['single.backup', 'continuous'];

const SHARDS = 2;
export const RESHARDED = 3;
const PROCEDURES = join(import.meta.dirname, '..', 'support', 'bank-procedures.js');
const TIMEOUT_MS = 120_000;

/** What the checkpoints hold. */
export const CHECKPOINTED = [
  'CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER NOT NULL CHECK (balance >= 0))',
  'CREATE TABLE person (name TEXT COLLATE NOCASE PRIMARY KEY, anything) WITHOUT ROWID',
  'CREATE TABLE rate (currency TEXT PRIMARY KEY, value REAL)',
  'CREATE TABLE note (id INTEGER PRIMARY KEY AUTOINCREMENT, text TEXT)',
  'CREATE VIRTUAL TABLE page USING fts5(text)',
  'CREATE TRIGGER indexed AFTER INSERT ON note BEGIN INSERT INTO page (rowid, text) VALUES (NEW.id, NEW.text); END',
  'CREATE VIEW rich AS SELECT id FROM account WHERE balance > 100',
  'PARTITION TABLE account ON (id)',
  'PARTITION TABLE person ON (name)',
  'REPLICATE TABLE rate',
  'INSERT INTO account VALUES (-1, 0), (1, 100), (2, 100), (3, 9223372036854775807), (4, 7)',
  "INSERT INTO person VALUES ('Ada', NULL), ('Björn', 1.5), ('Chidi', x'00ff'), ('Dara', '雪'), ('Eve', -300)",
  "INSERT INTO rate VALUES ('EUR', 1.0), ('JPY', 0.0061)",
  "INSERT INTO note (text) VALUES ('kept in a checkpoint'), ('soon gone')",
  'PRAGMA user_version = 7',
];

/** What only the log holds. */
export const LOGGED = [
  'UPDATE account SET balance = balance + iif(id = 1, -5, 5) WHERE id IN (1, 2)',
  'DELETE FROM account WHERE id = 4',
  "INSERT INTO person VALUES ('Farid', 2.5), ('Gao', x'01'), ('Hana', -9007199254740993), ('Ivo', NULL)",
  "UPDATE rate SET value = 0.0062 WHERE currency = 'JPY'",
  'ALTER TABLE account ADD COLUMN tier INTEGER DEFAULT 1',
  'CREATE INDEX by_balance ON account (balance)',
  'CREATE TABLE late (id INTEGER PRIMARY KEY)',
  'INSERT INTO late VALUES (1), (2)',
  'PARTITION TABLE late ON (id)',
  "INSERT INTO note (text) VALUES ('kept in the log'), ('the last id is spent')",
  'DELETE FROM note WHERE id IN (2, 4)',
];

/** From format 2 on: a transaction that commits with its second statement, and a statement that depends on it. */
export const SPECULATIVE = [
  'UPDATE account SET balance = balance - 7 WHERE id = 1',
  'UPDATE account SET balance = balance + 7 WHERE id = 2',
  'UPDATE account SET balance = balance * 2 WHERE id = 2',
];

/** An ordered call across both groups, which changes no balance. */
export const callBothGroups = (db) => db.callAll([1, 2].map((id) => ['deposit', { id, amount: 0 }]));

/** The nodes of a cluster, as their log groups. The first is the data node too. */
const layoutOf = (kind) => (kind === 'groups' ? [0, 1] : [0, 0, 0]);

function settingsOf(kind) {
  if (kind === 'groups') return { multicast: 'basecast', procedures: PROCEDURES };
  return { termination: kind === 'planned' ? 'coordinated' : kind };
}

/** Runs `use` on the database in a folder. A cluster's nodes run in this process. */
export async function withStored(kind, folder, use, { checkpointBytes, rounds } = {}) {
  if (kind === 'embedded') {
    const connection = await startEmbedded(folder, { shards: SHARDS, checkpointBytes, procedures: new Map() });
    const db = new Database(connection, { timeoutMs: TIMEOUT_MS });
    return use(db).finally(() => db.close());
  }
  const ports = [];
  const nodes = [];
  for (const [index, group] of layoutOf(kind).entries()) {
    ports.push(await reservePort());
    const roles = ['acceptor', 'coordinator', ...(index === 0 ? ['data'] : [])];
    nodes.push([`log${index + 1}`, { address: ports[index].address, roles, group }]);
  }
  const settings = { ...settingsOf(kind), shards: SHARDS, dataDir: folder, checkpointBytes, logLevel: 'error' };
  settings.consensus = { rounds };
  settings.nodes = Object.fromEntries(nodes);
  const hosts = nodes.map(([name]) => new NodeHost(loadConfig(settings), name));
  let db;
  try {
    await Promise.all(hosts.map((host) => host.start()));
    db = await connect(settings, { timeoutMs: TIMEOUT_MS });
    return await use(db);
  } finally {
    await db?.close();
    for (const host of hosts) host.stop();
    await Promise.all(hosts.map((host) => host.stopped));
    for (const port of ports) port.release();
  }
}
