// Random schemas and placements. Every table has the columns id, k, a and b, of any types and collations.

const TYPES = ['INT', 'INT', 'INT', 'INTEGER', 'TEXT', 'TEXT', 'REAL', 'NUMERIC', '', 'BLOB'];
const ACTIONS = ['CASCADE', 'CASCADE', 'SET NULL', 'SET DEFAULT', 'RESTRICT', 'NO ACTION'];
const SHAPES = ['keyed', 'surrogate', 'surrogate', 'heap', 'composite', 'clustered'];

/** Gives the tables and views, the statements that create them, and those that place them. */
export function randomSchema(random) {
  const tables = [];
  for (let index = 0; index < random.integer(3, 5); index++) tables.push(randomTable(random, `t${index}`, tables));
  const log = { name: 'log', shape: random.pick(['surrogate', 'heap']), columns: ['k', 'a', 'b'], generatesIds: true };
  log.placement = random.weighted({ partitioned: 4, single: 1, replicated: 1 });
  log.sql = `CREATE TABLE log (${log.shape === 'surrogate' ? 'id INTEGER PRIMARY KEY, ' : ''}k, a, b)`;
  const plain = random.chance(0.4);
  const triggers = plain ? [] : [0, 1, 2].map((number) => randomTrigger(random, `g${number}`, tables));
  const views = [0, 1].map((number) => randomView(random, `v${number}`, tables));
  const all = [...tables, log];
  return {
    tables,
    all,
    views,
    definitions: [
      ...all.map(({ sql }) => sql),
      ...tables.flatMap(({ indexes }) => indexes),
      ...views.flatMap(({ sql }) => sql),
    ],
    triggers,
    placements: all.flatMap((table) => placementOf(table) ?? []),
  };
}

export function placementOf({ name, placement }) {
  return { partitioned: `PARTITION TABLE ${name} ON (k)`, replicated: `REPLICATE TABLE ${name}` }[placement];
}

function randomTable(random, name, earlier) {
  const shape = random.pick(SHAPES);
  const placement =
    earlier.length === 0 ? 'partitioned' : random.weighted({ partitioned: 5, replicated: 3, single: 1 });
  const table = { name, shape, placement, columns: ['id', 'k', 'a', 'b'], parents: [], indexes: [] };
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
    table.generated = ['g'];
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
function randomTrigger(random, name, tables) {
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
    `SELECT id, k, a, b FROM ${first} UNION ALL SELECT id, k, a, b FROM ${first} WHERE id > 2`,
  ]);
  const sql = [`CREATE VIEW ${name} (id, k, a, b) AS ${select}`];
  const writable = random.chance(0.3);
  if (writable) {
    sql.push(`CREATE TRIGGER w_${name} INSTEAD OF DELETE ON ${name} BEGIN DELETE FROM log WHERE k = old.id; END`);
  }
  return { name, columns: ['id', 'k', 'a', 'b'], sql, writable };
}
