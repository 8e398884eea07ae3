// Generates the rows of any schema, and writes to it. A write takes its values from the rows that plain SQLite holds
// at that moment, so that it often meets a row, a duplicate or a parent with children. No write's outcome depends on
// the order in which it meets its rows, except for which error comes first if it has `several`.

import { namesOf } from './tables.js';

export class Writes {
  #random;
  #sqlite;
  #tables;

  constructor(random, sqlite, tables) {
    this.#random = random;
    this.#sqlite = sqlite;
    this.#tables = tables;
  }

  /** Tries out rows in SQLite, and gives the statements that insert `count` of them into each table. */
  insertions(count) {
    const sqlite = this.#sqlite;
    const insertions = [];
    sqlite.exec('BEGIN; PRAGMA defer_foreign_keys = ON');
    for (const table of this.#tables) {
      // A trigger may have filled the table.
      if (this.#anyRow(table)) continue;
      const start = `INTO ${table.name} (${namesOf(table.columns)}) VALUES`;
      const rows = [];
      while (rows.length < count) {
        // Every table gets the ids from 1 on, and a quarter of them stay without children unless each needs one.
        const parent = (column) => this.#random.integer(1, isUnique(table, column) ? count : Math.ceil(count * 0.75));
        const cell = (column) =>
          column === table.rowid ? rows.length + 1 : column.parent ? parent(column) : this.#invent(column);
        const row = `(${table.columns.map(cell)})`;
        if (sqlite.prepare(`INSERT OR IGNORE ${start} ${row}`).run().changes > 0) rows.push(row);
      }
      insertions.push(`INSERT ${start} ${rows}`);
    }
    sqlite.exec('ROLLBACK');
    return ['PRAGMA defer_foreign_keys = ON', ...insertions];
  }

  /** The statements of one transaction. Each is made once the one before it has run. */
  *transaction() {
    const random = this.#random;
    const kind = random.weighted({ mixed: 3, childFirst: 2, withChildren: 2 });
    if (random.chance(kind === 'mixed' ? 0.2 : 0.6)) yield { sql: 'PRAGMA defer_foreign_keys = ON' };
    if (kind === 'mixed') {
      for (let count = random.integer(2, 5); count > 0; count--) yield this.statement();
      return;
    }
    const parent = random.pick(this.#tables.filter(({ children }) => children.length > 0));
    const id = kind === 'childFirst' ? this.#newId(parent) : this.#oldId(parent);
    const child = random.pick(parent.children);
    if (kind === 'childFirst') {
      yield this.#insert(child.table, { [child.column.name]: id });
      if (random.chance(0.8)) yield this.#insert(parent, { [parent.rowid.name]: id });
      return;
    }
    const heir = this.#oldId(parent);
    const release = ({ table, column }) =>
      `${random.chance(0.5) ? `DELETE FROM ${table.name}` : `UPDATE ${table.name} SET ${column.name} = ${heir}`} WHERE ${column.name} = ${id}`;
    const removal = `DELETE FROM ${parent.name} WHERE ${parent.rowid.name} = ${id}`;
    const releases = parent.children.map(release);
    for (const sql of random.chance(0.5) ? [...releases, removal] : [removal, ...releases])
      yield { sql, several: true };
  }

  statement() {
    const table = this.#random.pick(this.#tables);
    // A trigger could make the outcome depend on the id, and a statement that fails does not tell which it had.
    const generate = table.rowid && !table.triggered ? 2 : 0;
    const kind = this.#random.weighted({ insert: 4, generate, update: 4, remove: 2, lookUp: 1 });
    if (kind === 'insert') return this.#insert(table);
    if (kind === 'generate') return this.#generate(table);
    if (kind === 'update') return this.#update(table);
    if (kind === 'lookUp')
      return { sql: `SELECT * FROM ${table.name} WHERE ${this.#match(table, this.#random.pick(table.uniques))}` };
    const { where, several } = this.#where(table);
    return { sql: `DELETE FROM ${table.name} WHERE ${where}${this.#returning()}`, several };
  }

  #insert(table, fixed) {
    const random = this.#random;
    const rows = Array.from({ length: fixed ? 1 : random.pick([1, 1, 1, 3]) }, () => {
      const row = { ...this.#newRow(table), ...fixed };
      return `(${table.columns.map(({ name }) => row[name])})`;
    });
    const { name } = random.pick(table.columns);
    const target = `ON CONFLICT (${namesOf(random.pick(table.uniques))})`;
    const [verb, upsert = ''] = random.pick([
      ['INSERT'],
      ['INSERT'],
      ['INSERT OR IGNORE'],
      ['REPLACE'],
      ['INSERT', ` ${target} DO NOTHING`],
      ['INSERT', ` ${target} DO UPDATE SET ${name} = excluded.${name}`],
    ]);
    return {
      sql: `${verb} INTO ${table.name} (${namesOf(table.columns)}) VALUES ${rows}${upsert}${this.#returning()}`,
    };
  }

  /** SprintDB chooses the id, and `withId` gives the statement that inserts the same row into SQLite. */
  #generate(table) {
    const row = this.#newRow(table);
    const others = table.columns.filter((column) => column !== table.rowid);
    const values = others.map(({ name }) => row[name]);
    return {
      sql: `INSERT INTO ${table.name} (${namesOf(others)}) VALUES (${values})`,
      withId: (id) => `INSERT INTO ${table.name} (${namesOf([table.rowid, ...others])}) VALUES (${id}, ${values})`,
    };
  }

  #update(table) {
    const random = this.#random;
    const row = this.#newRow(table);
    const { where, several } = this.#where(table);
    const columns = random.chance(0.3)
      ? random.pick(table.uniques)
      : random.sample(table.columns, random.integer(1, 2));
    const resolution = several ? '' : random.pick(['', '', '', ' OR IGNORE', ' OR REPLACE']);
    const sets = columns.map(({ name }) => `${name} = ${row[name]}`);
    return { sql: `UPDATE${resolution} ${table.name} SET ${sets} WHERE ${where}${this.#returning()}`, several };
  }

  #where(table) {
    const random = this.#random;
    const several = random.chance(0.25);
    const columns = several ? [random.pick(table.columns)] : random.pick(table.uniques);
    return { where: this.#match(table, columns), several };
  }

  #match(table, columns) {
    const row = this.#anyRow(table) ?? this.#newRow(table);
    return columns.map(({ name }) => `${name} = ${row[name]}`).join(' AND ');
  }

  #returning() {
    return this.#random.chance(0.25) ? ' RETURNING *' : '';
  }

  /** Literals by column. A third of the rows repeat the values of another in one of the unique constraints. */
  #newRow(table) {
    const random = this.#random;
    const cell = (column) => {
      if (column === table.rowid) return this.#newId(table);
      if (random.chance(column.notnull ? 0.01 : 0.15)) return 'NULL';
      if (!column.parent) return this.#invent(column);
      return random.chance(0.08) ? this.#newId(column.parent) : this.#oldId(column.parent);
    };
    const row = Object.fromEntries(table.columns.map((column) => [column.name, cell(column)]));
    const other = random.chance(0.35) ? this.#anyRow(table) : undefined;
    for (const { name } of other ? random.pick(table.uniques) : []) row[name] = other[name];
    return row;
  }

  #invent({ type }) {
    const number = this.#random.integer(1, 28);
    if (/INT|BOOL/i.test(type)) return number;
    if (/DATE|TIME/i.test(type)) return `'2024-02-${String(number).padStart(2, '0')}'`;
    if (/NUMERIC|DECIMAL/i.test(type)) return `${number}.99`;
    return type === 'BLOB' ? `x'${number + 10}'` : `'${this.#random.pick(['name', 'Name', 'naïve'])} ${number}'`;
  }

  #newId({ name, rowid }) {
    const largest = this.#sqlite.prepare(`SELECT max(${rowid.name}) FROM ${name}`).pluck().get();
    return (largest ?? 0) + this.#random.integer(1, 3);
  }

  #oldId(table) {
    return this.#anyRow(table)?.[table.rowid.name] ?? 1;
  }

  #anyRow({ name, columns }) {
    const count = this.#sqlite.prepare(`SELECT count(*) FROM ${name}`).pluck().get();
    const literals = columns.map((column) => `quote(${column.name}) AS ${column.name}`);
    return this.#sqlite
      .prepare(`SELECT ${literals} FROM ${name} LIMIT 1 OFFSET ${this.#random.integer(0, count - 1)}`)
      .get();
  }
}

function isUnique({ uniques }, column) {
  return uniques.some((columns) => columns.length === 1 && columns[0] === column);
}
