// Random unique constraints and foreign keys. None of them takes any account of where its tables are placed.

const ACTIONS = ['CASCADE', 'CASCADE', 'SET NULL', 'SET DEFAULT', 'RESTRICT', 'NO ACTION'];

/** The columns of a primary key that is not the rowid. */
export const PRIMARY_KEYS = ['k, id', 'k, id', 'k, id', 'id', 'id', 'id, a', 'a COLLATE NOCASE, id'];
/** What a table's own UNIQUE clause can hold. */
const COLUMN_LISTS = ['a, k', 'a', 'a', 'b', 'id', 'a, b', 'a, b', 'b, id', 'a COLLATE NOCASE', 'b COLLATE RTRIM, a'];
/** No expression or condition reads a rowid, since two databases generate different ones. */
const EXPRESSIONS = [
  'lower(a)',
  'a + b',
  'a % 3, b',
  'a || b',
  "coalesce(b, 'none'), a",
  'CAST(a AS INT)',
  'b DESC, a',
];
const CONDITIONS = ['b > 2', 'b IS NULL', 'a IS NOT 1', "typeof(a) = 'integer'", 'b IN (1, 2, 3)'];

export function randomResolution(random) {
  return random.chance(0.12) ? ` ON CONFLICT ${random.pick(['REPLACE', 'IGNORE', 'FAIL'])}` : '';
}

export function randomColumnList(random, table) {
  return table.generated.includes('g') && random.chance(0.4) ? 'g' : random.pick(COLUMN_LISTS);
}

/** Gives the statement that creates it, its `terms` and `where` clause, and the `target` by which an upsert names it. */
export function randomUniqueIndex(random, name, table) {
  const terms = random.chance(0.5) ? random.pick(EXPRESSIONS) : randomColumnList(random, table);
  const where = random.chance(0.4) ? ` WHERE ${random.pick(CONDITIONS)}` : '';
  const target = `(${terms})${where}`;
  return { name, table, terms, where, target, sql: `CREATE UNIQUE INDEX ${name} ON ${table.name} ${target}` };
}

/** Gives the clause of a foreign key, unless the parent has no columns to refer to, and notes it in both tables. */
export function addForeignKey(random, child, parent) {
  if (parent.parentKeys.length === 0) return undefined;
  const referred = random.pick(parent.parentKeys).split(', ');
  const free = ['a', 'b', 'b', 'k', ...(child.shape === 'surrogate' ? [] : ['id'])];
  const others = [...new Set(random.sample(free, free.length))];
  // A foreign key that pairs the two keys can be checked on one shard.
  const pairsKeys = referred.includes('k') && random.chance(0.5) && (child !== parent || referred.length > 1);
  const unpaired = others.filter((column) => !pairsKeys || column !== 'k');
  const columns = referred.map((column) => (pairsKeys && column === 'k' ? 'k' : unpaired.shift()));
  const actions = ['DELETE', 'UPDATE'].map((event) => ` ON ${event} ${random.pick(ACTIONS)}`).join('');
  const deferred = random.chance(0.25) ? ' DEFERRABLE INITIALLY DEFERRED' : '';
  child.parents.push(parent);
  child.references.push({ columns, parent, referred });
  parent.affects.push(child);
  return `FOREIGN KEY (${columns}) REFERENCES ${parent.name} (${referred})${actions}${deferred}`;
}
