// Random schemas and placements. Every table has the columns id, k, a and b, of any types and collations.

const TYPES = ['INT', 'INT', 'INT', 'INTEGER', 'TEXT', 'TEXT', 'REAL', 'NUMERIC', '', 'BLOB'];
const ACTIONS = ['CASCADE', 'CASCADE', 'SET NULL', 'SET DEFAULT', 'RESTRICT', 'NO ACTION'];
const SHAPES = ['keyed', 'surrogate', 'surrogate', 'heap', 'composite', 'clustered'];

const COLUMNS = ['id', 'k', 'a', 'b'];

/** Terms of an ORDER BY under which only rows that look the same are equal. */
export const COMPLETE_ORDER = COLUMNS.map((column) => `quote(${column})`).join(', ');

/**
 * Gives the tables and views, the statements that create them, and those that place them. It adds what the `kinds` of
 * statement need. A write to a table or view can lead to writes to the tables that it `affects`.
 */
export function randomSchema(random, kinds) {
  const tables = [];
  const count = random.integer(3, 4);
  const placements = { partitioned: 5, replicated: 3, single: kinds.includes('singleJoin') ? 3 : 1 };
  for (let index = 0; index < count; index++) {
    const placement = index === 0 ? 'partitioned' : random.weighted(placements);
    tables.push(randomTable(random, `t${index}`, placement, tables, kinds));
  }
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
    placements: all.flatMap((table) => placementOf(table) ?? []),
  };
}

export function placementOf({ name, placement }) {
  return { partitioned: `PARTITION TABLE ${name} ON (k)`, replicated: `REPLICATE TABLE ${name}` }[placement];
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

function randomTable(random, name, placement, earlier, kinds) {
  const shape = random.pick(SHAPES);
  const table = { name, shape, placement, columns: COLUMNS, generated: [], parents: [], affects: [], indexes: [] };
  const type = () => random.pick(TYPES) + (random.chance(0.2) ? ` COLLATE ${random.pick(['NOCASE', 'RTRIM'])}` : '');
  const extra = () =>
    (random.chance(0.25) ? ` DEFAULT ${random.pick(['1', "'a'", '-2', '(1 + 2)', '2.5', 'b'])}` : '') +
    (random.chance(0.1) ? ` NOT NULL${conflict(random)}` : '');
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
  table.uniqueKey = shape === 'keyed' || (shape === 'surrogate' && random.chance(0.25));
  table.uniques = { keyed: ['k'], surrogate: ['id'], heap: [] }[shape] ?? ['k, id'];
  if (shape === 'composite' || shape === 'clustered') parts.push(`PRIMARY KEY (k, id)${conflict(random)}`);
  const unique =
    table.uniqueKey && shape !== 'keyed'
      ? 'k'
      : random.chance(0.25) && (placement === 'partitioned' ? 'a, k' : 'a, b, k');
  if (unique) {
    parts.push(`UNIQUE (${unique})${conflict(random)}`);
    table.uniques.push(unique);
  }
  if (random.chance(0.15)) parts.push('CHECK (b IS NOT 6)');
  for (const parent of [...earlier, table].filter(() => random.chance(0.45))) {
    const columns = referenceTo(random, table, parent);
    if (columns === undefined) continue;
    const actions = ['DELETE', 'UPDATE'].map((event) => ` ON ${event} ${random.pick(ACTIONS)}`).join('');
    const deferred = random.chance(0.1) ? ' DEFERRABLE INITIALLY DEFERRED' : '';
    parts.push(`FOREIGN KEY (${columns[0]}) REFERENCES ${parent.name} (${columns[1]})${actions}${deferred}`);
    table.parents.push(parent);
    parent.affects.push(table);
  }
  if (random.chance(0.4))
    table.indexes.push(`CREATE INDEX i_${name} ON ${name} (${random.pick(['k', 'a', 'b, k', 'a COLLATE NOCASE'])})`);
  table.sql = `CREATE TABLE ${name} (${parts.join(', ')})${shape === 'clustered' ? ' WITHOUT ROWID' : ''}`;
  return table;
}

function conflict(random) {
  return random.chance(0.12) ? ` ON CONFLICT ${random.pick(['REPLACE', 'IGNORE', 'FAIL'])}` : '';
}

function referenceTo(random, child, parent) {
  const composite = parent.uniques.includes('k, id');
  if (parent.placement === 'partitioned') {
    if (child.placement !== 'partitioned') return undefined;
    return parent.uniqueKey && child !== parent ? ['k', 'k'] : composite ? ['k, a', 'k, id'] : undefined;
  }
  if (parent.placement === 'single' && child.placement !== 'single') return undefined;
  return parent.uniqueKey ? [random.pick(['b', 'b', 'k']), 'k'] : undefined;
}

/** What a trigger does to other rows must not depend on the order in which it fires, which SQL leaves open. */
function randomTrigger(random, name, tables, log) {
  const table = random.pick(tables);
  const other = random.pick(tables.filter((each) => each !== table));
  const event = random.pick(['INSERT', 'UPDATE', 'DELETE', 'UPDATE OF a']);
  const row = event === 'INSERT' ? 'new' : event === 'DELETE' ? 'old' : random.pick(['new', 'old']);
  const key = `${row}.${random.weighted({ k: 5, a: 1 })}`;
  const body = random.pick([
    `INSERT INTO log (k, a, b) VALUES (${key}, '${name}', ${row}.b)`,
    `INSERT INTO log (k, a, b) SELECT ${key}, '${name}', count(*) FROM ${other.name} WHERE k = ${key}`,
    `INSERT INTO log (k, a, b) SELECT k, a, ${row}.a FROM ${other.name} WHERE k = ${key} AND id < 4`,
    `UPDATE ${other.name} SET b = 1 WHERE k = ${key}`,
    `DELETE FROM log WHERE k = ${key} AND a <> '${name}'`,
    `SELECT RAISE(${random.pick(['ABORT', 'FAIL', 'ROLLBACK'])}, 'raised') WHERE ${row}.a = 3`,
    `SELECT RAISE(ABORT, 'taken') FROM ${other.name} WHERE k = ${key} AND a = ${row}.b`,
  ]);
  table.triggered = true;
  if (!body.startsWith('SELECT')) table.affects.push(body.startsWith('UPDATE') ? other : log);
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
