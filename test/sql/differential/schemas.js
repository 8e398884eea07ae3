// Random schemas and placements. Every table has the columns id, k, a and b, of any types and collations.

import { addForeignKey, PRIMARY_KEYS, randomColumnList, randomResolution, randomUniqueIndex } from './constraints.js';

const TYPES = ['INT', 'INT', 'INT', 'INTEGER', 'TEXT', 'TEXT', 'REAL', 'NUMERIC', '', 'BLOB'];
const SHAPES = ['keyed', 'surrogate', 'surrogate', 'heap', 'composite', 'clustered'];

const COLUMNS = ['id', 'k', 'a', 'b'];

/** The column that is the rowid, for the shapes that have one. */
export const ROWIDS = { keyed: 'k', surrogate: 'id' };

/** Terms of an ORDER BY under which only rows that look the same are equal. */
export const COMPLETE_ORDER = COLUMNS.map((column) => `quote(${column})`).join(', ');

/**
 * Gives the tables and views, the statements that create them, and their `places`. It adds what the `kinds` of statement
 * need. A write to a table or view can lead to writes to the tables that it `affects`. A `constrained` schema has many
 * unique constraints and foreign keys. The others have few, which leaves their tables more rows to read.
 */
export function randomSchema(random, kinds, constrained) {
  const tables = [];
  const count = random.integer(3, 4);
  const placements = { partitioned: 5, replicated: 3, single: kinds.includes('singleJoin') ? 3 : 1 };
  for (let index = 0; index < count; index++) {
    const placement = index === 0 ? 'partitioned' : random.weighted(placements);
    tables.push(randomTable(random, `t${index}`, placement, kinds, constrained));
  }
  for (const table of tables) finishTable(random, table, tables, constrained);
  const log = randomLog(random);
  const triggers = random.chance(0.4)
    ? []
    : [0, 1, 2].map((number) => randomTrigger(random, `g${number}`, tables, log));
  const views = [0, 1].map((number) => randomView(random, `v${number}`, tables));
  const sortedView = randomSortedView(random, tables);
  if (kinds.includes('innerOrder')) views.push(sortedView);
  for (const view of views) {
    if (random.chance(0.3) || (view === views[0] && kinds.includes('viewWrite')))
      makeWritable(random, view, tables, log);
  }
  const stampView = stampViewOf(log);
  const all = [...tables, log];
  // An id that no two databases agree on must not reach other tables, or decide a conflict.
  for (const table of tables) {
    const isAlone = !table.triggered && table.parents.length === 0;
    table.mayGenerate = table.shape === 'surrogate' ? !table.parents.includes(table) : isAlone;
  }
  return {
    tables,
    log,
    all,
    views,
    sortedView,
    stampView,
    definitions: [
      ...all.map(({ sql }) => sql),
      ...tables.flatMap(({ indexes }) => indexes),
      ...[...views, ...(kinds.includes('clock') ? [stampView] : [])].flatMap(({ sql }) => sql),
    ],
    triggers,
    places: Object.fromEntries(all.map(({ name, placement }) => [name, placeOf(placement, 'k')])),
    renamed: [],
  };
}

export function placeOf(placement, key) {
  return placement === 'partitioned' ? { placement, key } : { placement };
}

export function placementOf(name, { placement, key }) {
  if (placement === 'partitioned') return `PARTITION TABLE ${name} ON (${key})`;
  return `${placement === 'replicated' ? 'REPLICATE' : 'UNPARTITION'} TABLE ${name}`;
}

/** The statements that place the tables, if all of them are single. */
export function placementsOf({ places }) {
  return Object.entries(places)
    .filter(([, { placement }]) => placement !== 'single')
    .map(([name, place]) => placementOf(name, place));
}

/** The table that triggers write to, and that no query reads. */
function randomLog(random) {
  const shape = random.pick(['surrogate', 'heap']);
  return {
    name: 'log',
    shape,
    placement: random.weighted({ partitioned: 4, single: 1, replicated: 1 }),
    columns: ['k', 'a', 'b'],
    parents: [],
    affects: [],
    generatesIds: true,
    sql: `CREATE TABLE log (${shape === 'surrogate' ? 'id INTEGER PRIMARY KEY, ' : ''}k, a, b)`,
  };
}

function randomTable(random, name, placement, kinds, constrained) {
  const shape = random.pick(SHAPES);
  const table = { name, shape, placement, columns: COLUMNS, generated: [], parents: [], affects: [], indexes: [] };
  table.references = [];
  const type = () => random.pick(TYPES) + (random.chance(0.2) ? ` COLLATE ${random.pick(['NOCASE', 'RTRIM'])}` : '');
  const extra = () =>
    (random.chance(0.25) ? ` DEFAULT ${random.pick(['1', "'a'", '-2', '(1 + 2)', '2.5', 'b'])}` : '') +
    (random.chance(0.1) ? ` NOT NULL${randomResolution(random)}` : '');
  const rowid = `INTEGER PRIMARY KEY${random.chance(0.2) ? ' AUTOINCREMENT' : ''}`;
  const parts = [
    `id ${shape === 'surrogate' ? rowid : 'INT'}`,
    `k ${shape === 'keyed' ? rowid : type() + extra()}`,
    `a ${type()}${extra()}`,
    `b ${type()}${extra()}`,
  ];
  if (random.chance(0.15)) {
    parts.push(`g ${type()} AS (a || b) ${random.pick(['STORED', 'VIRTUAL'])}`);
    table.generated.push('g');
  }
  if (kinds.includes('json') && random.chance(0.4)) {
    parts.push(`j AS (json_array(length(a))) ${random.pick(['STORED', 'VIRTUAL'])}`);
    table.generated.push('j');
  }
  const uniques = new Set(shape in ROWIDS ? [ROWIDS[shape]] : []);
  const addUnique = (kind, columns) => {
    if (!uniques.has(columns)) parts.push(`${kind} (${columns})${randomResolution(random)}`);
    uniques.add(columns);
  };
  if (shape === 'composite' || shape === 'clustered') {
    table.primaryKey = random.pick(constrained ? PRIMARY_KEYS : ['k, id', 'k, id', 'id, a']);
    addUnique('PRIMARY KEY', table.primaryKey);
  }
  if (shape === 'surrogate' && random.chance(0.25)) addUnique('UNIQUE', 'k');
  for (const chance of constrained ? [0.5, 0.15] : [0.2]) {
    if (random.chance(chance)) addUnique('UNIQUE', randomColumnList(random, table));
  }
  table.parentKeys = [...uniques].filter((columns) => !columns.includes('COLLATE'));
  table.targets = [...uniques].map((columns) => `(${columns})`);
  if (random.chance(constrained ? 0.45 : 0.08)) {
    const { sql, target } = randomUniqueIndex(random, `u_${name}`, table);
    table.indexes.push(sql);
    table.targets.push(target);
  }
  if (random.chance(0.15)) parts.push('CHECK (b IS NOT 6)');
  if (random.chance(0.4))
    table.indexes.push(`CREATE INDEX i_${name} ON ${name} (${random.pick(['k', 'a', 'b, k', 'a COLLATE NOCASE'])})`);
  table.parts = parts;
  return table;
}

/** Adds the foreign keys. Those to the table itself or to a later one are rarer, since a cycle is hard to fill. */
function finishTable(random, table, tables, constrained) {
  const chanceOf = (parent) =>
    (parent.name < table.name ? 0.4 : parent === table ? 0.2 : 0.06) / (constrained ? 1 : 2.5);
  const parents = tables.filter((parent) => random.chance(chanceOf(parent)));
  const parts = [...table.parts, ...parents.flatMap((parent) => addForeignKey(random, table, parent) ?? [])];
  table.sql = `CREATE TABLE ${table.name} (${parts.join(', ')})${table.shape === 'clustered' ? ' WITHOUT ROWID' : ''}`;
}

/** What a trigger does to other rows must not depend on the order in which it fires, which SQL leaves open. */
function randomTrigger(random, name, tables, log) {
  const table = random.pick(tables);
  const other = random.pick(tables.filter((each) => each !== table));
  const event = random.pick(['INSERT', 'UPDATE', 'DELETE', 'UPDATE OF a']);
  const row = event === 'INSERT' ? 'new' : event === 'DELETE' ? 'old' : random.pick(['new', 'old']);
  const key = `${row}.${random.weighted({ k: 5, a: 1 })}`;
  const whole = (value) => `CAST(coalesce(${value}, 0) AS INT)`;
  const copied = [whole(`${row}.b`), other.shape === 'keyed' ? whole(key) : key, `${row}.a`, `${row}.b`];
  const body = random.pick([
    `INSERT INTO log (k, a, b) VALUES (${key}, '${name}', ${row}.b)`,
    `INSERT INTO log (k, a, b) SELECT ${key}, '${name}', count(*) FROM ${other.name} WHERE k = ${key}`,
    `INSERT INTO log (k, a, b) SELECT k, a, ${row}.a FROM ${other.name} WHERE k = ${key} AND id < 4`,
    `UPDATE ${other.name} SET b = 1 WHERE k = ${key}`,
    `INSERT${random.pick(['', ' OR IGNORE', ' OR REPLACE'])} INTO ${other.name} (${COLUMNS}) VALUES (${copied})`,
    `DELETE FROM ${other.name} WHERE ${random.pick(['k', 'a'])} = ${key} AND b = ${row}.b`,
    `DELETE FROM log WHERE k = ${key} AND a <> '${name}'`,
    `SELECT RAISE(${random.pick(['ABORT', 'FAIL', 'ROLLBACK'])}, 'raised') WHERE ${row}.a = 3`,
    `SELECT RAISE(ABORT, 'taken') FROM ${other.name} WHERE k = ${key} AND a = ${row}.b`,
  ]);
  table.triggered = true;
  if (!body.startsWith('SELECT')) table.affects.push(/^\w+ \w+ log /.test(body) ? log : other);
  return `CREATE TRIGGER ${name} ${random.pick(['AFTER', 'AFTER', 'BEFORE'])} ${event} ON ${table.name} BEGIN ${body}; END`;
}

function randomView(random, name, tables) {
  const [first, second] = [random.pick(tables).name, random.pick(tables).name];
  const select = random.pick([
    `SELECT id, k, a, b FROM ${first} WHERE a IS NOT 2`,
    `SELECT x.id, x.k, y.a, y.b FROM ${first} x JOIN ${second} y ON y.k = x.k`,
    `SELECT x.id, y.k, x.a, y.b FROM ${first} x LEFT JOIN ${second} y USING (k)`,
    `SELECT count(*), k, sum(id), max(id) FROM ${first} GROUP BY k`,
    `SELECT count(*), id, sum(id), 1 FROM ${first} GROUP BY id`,
    `SELECT id, a, k, b FROM ${first}`,
    `SELECT id, k, a, (SELECT count(*) FROM ${second} y WHERE y.k = x.k) FROM ${first} x`,
    `SELECT id, k, a, b FROM ${first} UNION ALL SELECT id, k, a, b FROM ${first} WHERE id > 2`,
  ]);
  return viewOf(name, select);
}

function randomSortedView(random, tables) {
  const order = `${random.pick(COLUMNS)}${random.pick(['', ' DESC'])}, ${COMPLETE_ORDER}`;
  const limit = random.chance(0.2) ? ' LIMIT 5' : '';
  return viewOf('sorted', `SELECT ${COLUMNS} FROM ${random.pick(tables).name} ORDER BY ${order}${limit}`);
}

function viewOf(name, select) {
  return { name, columns: COLUMNS, affects: [], sql: [`CREATE VIEW ${name} (${COLUMNS}) AS ${select}`] };
}

function makeWritable(random, view, tables, log) {
  const target = random.pick([log, ...tables]);
  const bodies = {
    INSERT: `INSERT INTO ${target.name} (${target.columns}) VALUES (${target.columns.map((column) => `new.${column}`)})`,
    UPDATE: "INSERT INTO log (k, a, b) VALUES (old.id, 'updated', new.b)",
    DELETE: 'DELETE FROM log WHERE k = old.id',
  };
  for (const [event, body] of Object.entries(bodies))
    view.sql.push(`CREATE TRIGGER ${view.name}_${event} INSTEAD OF ${event} ON ${view.name} BEGIN ${body}; END`);
  view.affects.push(log, target);
  view.writable = true;
}

/** An insert into this view logs whether its trigger sees the same time as the statement did. */
function stampViewOf(log) {
  const body = "INSERT INTO log (k, a, b) VALUES (new.k, 'stamped', new.at = julianday('now'))";
  return {
    name: 'stamp',
    affects: [log],
    sql: [
      'CREATE VIEW stamp (k, at) AS SELECT NULL, NULL',
      `CREATE TRIGGER stamped INSTEAD OF INSERT ON stamp BEGIN ${body}; END`,
    ],
  };
}
