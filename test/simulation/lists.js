// Append-only lists as SQL, in a table of each placement. A step is a statement, what it would append,
// and how its result goes into the history. A list that was never appended to has no row, so every
// read of one is also a test for phantoms.

import { procedure } from '#src/resource-manager/procedure.js';

/** A list is one row of text, which each append rewrites. */
const asText = (table) => ({
  create: `CREATE TABLE ${table} (id INTEGER PRIMARY KEY, items TEXT NOT NULL, padding TEXT)`,
  append: `INSERT INTO ${table} (id, items, padding) VALUES (?1, ' ' || ?2, ?3)
    ON CONFLICT (id) DO UPDATE SET items = items || excluded.items, padding = excluded.padding`,
  read: `SELECT id, items FROM ${table} WHERE id = ?`,
  scan: `SELECT id, items FROM ${table}`,
});

/** A row for each element. A later image of a whole list would hide an update that replay has missed. */
const asRows = {
  create: 'CREATE TABLE entry (id INTEGER NOT NULL, position INTEGER, items TEXT, padding TEXT, UNIQUE (id, position))',
  append: `INSERT INTO entry (id, position, items, padding)
    VALUES (?1, (SELECT count(*) FROM entry WHERE id = ?1), ' ' || ?2, ?3)`,
  read: 'SELECT id, items FROM entry WHERE id = ? ORDER BY position',
  scan: 'SELECT id, items FROM entry ORDER BY position',
};

const TABLES = {
  list: { ...asText('list'), place: 'PARTITION TABLE list ON (id)' },
  entry: { ...asRows, place: 'PARTITION TABLE entry ON (id)' },
  shared: { ...asText('shared'), place: 'REPLICATE TABLE shared' },
  plain: asText('plain'),
};

export const schemaOf = (tables) =>
  tables.flatMap((table) => [TABLES[table].create, TABLES[table].place ?? []].flat()).join(';\n');

const keyOf = (table, id) => `${table}${id}`;

function listIn(rows, id) {
  const text = rows.map((row) => (row.id === id ? row.items : '')).join('');
  return text.split(' ').slice(1).map(Number);
}

export function append(table, id, value, padding = null) {
  const record = (attempt) => attempt.append(keyOf(table, id), value);
  return { sql: TABLES[table].append, params: [id, value, padding], predict: record, record };
}

/** One statement that appends to two lists of the table `list`, which may lie on two shards. */
export function appendToBoth(ids, values) {
  const record = (attempt) => {
    for (const [index, id] of ids.entries()) attempt.append(keyOf('list', id), values[index]);
  };
  const sql = `INSERT INTO list (id, items) VALUES (?1, ' ' || ?3), (?2, ' ' || ?4)
    ON CONFLICT (id) DO UPDATE SET items = items || excluded.items`;
  return { sql, params: [...ids, ...values], predict: record, record };
}

export function read(table, id) {
  const record = (attempt, rows) => attempt.read(keyOf(table, id), listIn(rows, id));
  return { sql: TABLES[table].read, params: [id], record };
}

/** Reads a whole table, whose lists are `ids`. */
export function scan(table, ids) {
  const record = (attempt, rows) => {
    for (const id of ids) attempt.read(keyOf(table, id), listIn(rows, id));
  };
  return { sql: TABLES[table].scan, params: [], record };
}

/** Appends only to a list that is still `expected`. In `entry` a miss is a constraint error; elsewhere, no row. */
export function appendIf(table, id, expected, value) {
  const key = keyOf(table, id);
  const predict = (attempt) => attempt.read(key, expected).append(key, value);
  const miss = (attempt) => attempt.longer(key, expected.length);
  const record = (attempt, rows) => (rows.length > 0 ? predict(attempt) : miss(attempt));
  if (table === 'entry') {
    const sql = "INSERT INTO entry (id, position, items) VALUES (?, ?, ' ' || ?) RETURNING id";
    return { sql, params: [id, expected.length, value], predict, record, miss };
  }
  const sql = `INSERT INTO ${table} (id, items) VALUES (?1, ' ' || ?2)
    ON CONFLICT (id) DO UPDATE SET items = items || excluded.items WHERE items = ?3 RETURNING id`;
  return { sql, params: [id, value, expected.map((item) => ` ${item}`).join('')], predict, record };
}

export const procedures = {
  /** Runs statements and gives their rows: as its value, or with `throws` as its error's message. */
  steps: procedure({
    key: ({ id }) => id,
    run: (shard, { statements, throws }) => {
      const results = statements.map(([sql, params]) => shard.all(sql, params));
      if (throws) throw new Error(JSON.stringify(results));
      return results;
    },
  }),
};

export const statementsOf = (steps) => steps.map(({ sql, params }) => [sql, params]);
