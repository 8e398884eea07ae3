// Append-only lists as SQL, in tables of each placement. A step is a statement, what it would append,
// and how its result goes into the history. `table` names an entry of TABLES, with one list for each id.

import { procedure } from '#src/protocol/procedure.js';

/** A list is one row of text. It has no row before its first append, so every read is also a test for phantoms. */
const asText = (table) => ({
  create: () => `CREATE TABLE ${table} (id INTEGER PRIMARY KEY, items TEXT NOT NULL, padding TEXT)`,
  indexOn: `${table} (items)`,
  append: `INSERT INTO ${table} (id, items, padding) VALUES (?1, ' ' || ?2, ?3)
    ON CONFLICT (id) DO UPDATE SET items = items || excluded.items, padding = excluded.padding`,
  appendIfEqual: `INSERT INTO ${table} (id, items) VALUES (?1, ' ' || ?2)
    ON CONFLICT (id) DO UPDATE SET items = items || excluded.items WHERE items = ?3 RETURNING id`,
  read: `SELECT id, items FROM ${table} WHERE id = ?`,
  scan: `SELECT id, items FROM ${table}`,
});

/** A row for each element. A later image of a whole list would hide an update that replay has missed. */
const asRows = (table, part, constraint) => ({
  create: () => `CREATE TABLE ${table} (id INTEGER NOT NULL, part INTEGER, position INTEGER,
    items TEXT, padding TEXT, ${constraint}`,
  indexOn: `${table} (items)`,
  append: `INSERT INTO ${table} (id, part, position, items, padding)
    VALUES (?1, ${part}, (SELECT count(*) FROM ${table} WHERE id = ?1 AND part = ${part}), ' ' || ?2, ?3)`,
  appendAt: `INSERT INTO ${table} (id, items, part, position) VALUES (?1, ' ' || ?2, ${part}, ?3) RETURNING id`,
  read: `SELECT id, items FROM ${table} WHERE id = ? AND part = ${part} ORDER BY position`,
  scan: `SELECT id, items FROM ${table} WHERE part = ${part} ORDER BY position`,
});

/** A list is one column of a row that is always there, so that open transactions can share a key and a row. */
const asColumn = (table, part, column) => ({
  create: (ids) => `CREATE TABLE ${table} (id INTEGER, part INTEGER, a DEFAULT '', b DEFAULT '', a_padding, b_padding,
    PRIMARY KEY (id, part));
    INSERT INTO ${table} (id, part) VALUES ${ids.map((id) => `(${id}, 0), (${id}, 1)`)}`,
  indexOn: `${table} (${column})`,
  append: `UPDATE ${table} SET ${column} = ${column} || ' ' || ?2, ${column}_padding = ?3
    WHERE id = ?1 AND part = ${part}`,
  appendIfEqual: `UPDATE ${table} SET ${column} = ${column} || ' ' || ?2
    WHERE id = ?1 AND part = ${part} AND ${column} = ?3 RETURNING id`,
  read: `SELECT id, ${column} AS items FROM ${table} WHERE id = ? AND part = ${part}`,
  scan: `SELECT id, ${column} AS items FROM ${table} WHERE part = ${part}`,
});

const partitioned = (table) => `PARTITION TABLE ${table} ON (id)`;
const KEYED = 'PRIMARY KEY (id, part, position)) WITHOUT ROWID';

export const TABLES = {
  list: { ...asText('list'), place: partitioned('list') },
  entry: { ...asRows('entry', 0, 'UNIQUE (id, part, position))'), place: partitioned('entry') },
  element: { ...asRows('element', 0, KEYED), place: partitioned('element') },
  elementBelow: { ...asRows('element', 1, KEYED), place: partitioned('element') },
  cell: { ...asColumn('cell', 0, 'a'), place: partitioned('cell') },
  cellBeside: { ...asColumn('cell', 0, 'b'), place: partitioned('cell') },
  cellBelow: { ...asColumn('cell', 1, 'a'), place: partitioned('cell') },
  shared: { ...asText('shared'), place: 'REPLICATE TABLE shared' },
  plain: asColumn('plain', 0, 'a'),
  plainBeside: asColumn('plain', 0, 'b'),
};

export const schemaOf = (tables, ids) =>
  [...new Set(tables.flatMap((table) => [TABLES[table].create(ids), TABLES[table].place ?? []].flat()))].join(';\n');

export const keyOf = (table, id) => `${table}${id}`;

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

/** Appends only to a list that is still `expected`. Among rows a miss is a constraint error; elsewhere, no row. */
export function appendIf(table, id, expected, value) {
  const key = keyOf(table, id);
  const predict = (attempt) => attempt.read(key, expected).append(key, value);
  const miss = (attempt) => attempt.longer(key, expected.length);
  const record = (attempt, rows) => (rows.length > 0 ? predict(attempt) : miss(attempt));
  const { appendAt, appendIfEqual } = TABLES[table];
  if (appendAt) return { sql: appendAt, params: [id, value, expected.length], predict, record, miss };
  return { sql: appendIfEqual, params: [id, value, expected.map((item) => ` ${item}`).join('')], predict, record };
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
