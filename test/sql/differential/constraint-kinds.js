// Kinds of statement that meet unique constraints and foreign keys. Their values are few, so conflicts are common.

import { ROWIDS } from './schemas.js';
import { Statements } from './statements.js';

export const CONSTRAINT_KINDS = ['contend', 'lookup', 'procedure'];

/** Some affinity or collation makes each of these equal to a small integer or to another of them. */
const LOOKALIKES = ["'1'", '1.0', "'2 '", "'a'", "'A'", "'a '", 'NULL', 'NULL'];
const RESOLUTIONS = { '': 8, ' OR IGNORE': 2, ' OR REPLACE': 3, ' OR FAIL': 0.3, ' OR ROLLBACK': 0.2 };

export class ConstraintStatements extends Statements {
  /** A write of few rows, as an application makes it. */
  contend() {
    const table = this.random.pick(this.schema.tables);
    return this.oneOf({
      insert: [5, () => this.#insertion(table)],
      update: [4, () => this.#update(table, this.#match(table))],
      remove: [1.5, () => this.#deletion(table, this.#match(table))],
    });
  }

  /** An insert of one row, which a conflict is less likely to refuse than one of several. */
  fill() {
    return this.#insertion(this.random.pick(this.schema.tables));
  }

  /** A read by unique columns, which a planner may answer from their index. */
  lookup() {
    const { random } = this;
    const table = random.pick(this.schema.tables);
    const other = random.pick(this.schema.tables).name;
    const match = () => this.#match(table);
    const sql = this.oneOf({
      rows: [6, () => `SELECT * FROM ${table.name} WHERE ${match()}`],
      either: [1, () => `SELECT * FROM ${table.name} WHERE (${match()}) OR (${match()})`],
      count: [1, () => `SELECT count(*) FROM ${table.name} WHERE ${match()}`],
      joined: [1, () => `SELECT * FROM (SELECT * FROM ${table.name} WHERE ${match()}) x JOIN ${other} y ON y.k = x.k`],
      absent: [1, () => `SELECT * FROM ${other} WHERE NOT EXISTS (SELECT 1 FROM ${table.name} WHERE ${match()})`],
    });
    return { sql, reads: true };
  }

  /** A procedure's `body`: statements on the rows of one key, whose errors it catches. */
  procedure() {
    const { random } = this;
    const { tables, places } = this.schema;
    const partitioned = tables.filter(({ name }) => places[name].key !== undefined);
    const key = random.integer(0, 5);
    // No statement may see an id that an earlier one has generated.
    const generated = new Set();
    const body = this.several(1, 4, () => {
      const table = random.pick(partitioned);
      const column = places[table.name].key;
      const rowid = ROWIDS[table.shape];
      const own = `${column} = ${key}`;
      const where = () => own + this.maybe(generated.size > 0 ? 0 : 0.3, () => ` AND ${this.#match(table)}`);
      const generates = rowid !== undefined && rowid !== column;
      const mayInsert = !generates || (table.mayGenerate && table.affects.length === 0);
      const visible = table.columns.filter((each) => each !== rowid);
      const statement = this.oneOf({
        insert: [mayInsert ? 5 : 0, () => this.#insertion(table, { [column]: key })],
        update: [3, () => this.#update(table, where(), column)],
        remove: [1, () => this.#deletion(table, where())],
        read: [1, () => ({ sql: `SELECT ${visible} FROM ${table.name} WHERE ${own}`, table })],
      });
      if (statement.generates) generated.add(table);
      return statement;
    });
    return {
      sql: body.map(({ sql }) => sql).join('; '),
      body: body.map(({ sql }) => sql),
      key,
      table: { affects: body.map(({ table }) => table) },
      generatesIn: [...generated],
      ordered: true,
      mayBeRefused: /A procedure's statement/,
    };
  }

  /** Deletes the rows that a new unique index would refuse, except those that look the same in every column. */
  thinOut({ table, terms, where }) {
    const row = table.columns.map((column) => `quote(${column})`).join(' || ');
    const kept = `SELECT min(${row}) FROM ${table.name} GROUP BY ${terms.replace(' DESC', '')}`;
    return this.#deletion(table, `${row} NOT IN (${kept})${where.replace('WHERE', 'AND')}`);
  }

  /** In a procedure, `fixed` holds the key. A procedure may not give a rowid that is not its key. */
  #insertion(table, fixed) {
    const { random } = this;
    const rowid = ROWIDS[table.shape];
    const generates = fixed !== undefined && rowid !== undefined && !(rowid in fixed);
    const columns = table.columns.filter((column) => !generates || column !== rowid);
    const row = { ...this.#newRow(table), ...fixed };
    if (!generates) this.schema.tried.push({ table, row });
    const cell = (column) => this.#maybeBound(`${row[column]}`);
    const free = ['a', 'b', 'k', 'id'].filter((column) => column !== rowid && !(fixed && column in fixed));
    const upsert = () => {
      const target = this.maybe(0.7, () => ` ${random.pick([...table.targets, ...this.#laterTargets(table)]) ?? ''}`);
      const column = random.pick(free);
      const update = `UPDATE SET ${column} = ${random.pick([`excluded.${column}`, `${column} + 1`, this.#literal()])}`;
      return ` ON CONFLICT${target} DO ${random.chance(0.3) ? 'NOTHING' : update + this.maybe(0.2, () => ' WHERE b > 1')}`;
    };
    const tail = this.maybe(0.3, upsert) + this.maybe(0.3, () => ` RETURNING ${columns}`);
    const sql = `INSERT${random.weighted(RESOLUTIONS)} INTO ${table.name} (${columns}) VALUES (${columns.map(cell)})${tail}`;
    return { sql, table, generates, ordered: true };
  }

  /** More often than not, its foreign keys refer to rows that may be there. */
  #newRow(table) {
    const { random } = this;
    const row = Object.fromEntries(table.columns.map((column) => [column, this.#literal()]));
    for (const { columns, parent, referred } of table.references.filter(() => random.chance(0.85))) {
      const known = this.#triedRow(parent);
      for (const [index, column] of columns.entries()) row[column] = known?.[referred[index]] ?? 'NULL';
    }
    const rowid = ROWIDS[table.shape];
    if (rowid && (!/^\d+$/.test(row[rowid]) || random.chance(0.4))) row[rowid] = random.integer(0, 12);
    return row;
  }

  #triedRow(table) {
    return this.random.pick(this.schema.tried.filter((each) => each.table === table))?.row;
  }

  /** A procedure's update leaves the `key` and the rowid as they are. */
  #update(table, where, key) {
    const { random } = this;
    const rowid = ROWIDS[table.shape];
    const free = table.columns.filter((column) => key === undefined || (column !== key && column !== rowid));
    const row = this.#newRow(table);
    const value = (column) => (random.chance(0.2) ? `${column} + 1` : this.#maybeBound(`${row[column]}`));
    const sets = random.sample(free, random.pick([1, 1, 2])).map((column) => `${column} = ${value(column)}`);
    return { sql: `UPDATE${random.weighted(RESOLUTIONS)} ${table.name} SET ${sets} WHERE ${where}`, table, open: true };
  }

  #deletion(table, where) {
    return { sql: `DELETE FROM ${table.name} WHERE ${where}`, table, open: true };
  }

  /** A condition on the terms of a unique index. Some differ from the index in a way that makes it of no use. */
  #match(table) {
    const { random } = this;
    const target = random.pick([...table.targets, ...this.#laterTargets(table), '(k)']);
    const [, terms, where] = /^\((.*?)\)(?: WHERE (.*))?$/.exec(target);
    const known = random.chance(0.7) ? this.#triedRow(table) : undefined;
    const tests = terms
      .replace(' DESC', '')
      .split(/, (?![^(]*\))/)
      .filter((_, index) => index === 0 || random.chance(0.85))
      .map((term) => {
        const value = () => this.#maybeBound(`${known?.[term.replace(/ COLLATE \w+/, '')] ?? this.#literal()}`);
        return this.oneOf({
          equal: [12, () => `${term} = ${value()}`],
          reversed: [1, () => `${value()} = ${term}`],
          same: [1, () => `${term} IS ${value()}`],
          among: [2, () => `${term} IN (${[value(), ...this.several(0, 2, () => this.#literal())]})`],
          collated: [1, () => `${term} = ${value()} COLLATE ${random.pick(['NOCASE', 'RTRIM', 'BINARY'])}`],
          bare: [1, () => `${term.replace(/ COLLATE \w+/, '')} = ${value()}`],
          cast: [0.5, () => `${term} = CAST(${value()} AS ${random.pick(['TEXT', 'INT', 'REAL'])})`],
        });
      });
    return [...tests, ...(where && random.chance(0.7) ? [where] : [])].join(' AND ');
  }

  /** The indexes that the scenario has tried to create since it began. */
  #laterTargets(table) {
    return this.schema.laterIndexes.filter((index) => index.table === table).map(({ target }) => target);
  }

  #literal() {
    return this.random.chance(0.2) ? this.random.pick(LOOKALIKES) : `${this.random.integer(0, 5)}`;
  }

  #maybeBound(literal) {
    if (literal.includes('.') || this.random.chance(0.7)) return literal;
    const value = literal === 'NULL' ? null : literal.startsWith("'") ? literal.slice(1, -1) : Number(literal);
    return `?${this.params.push(value)}`;
  }
}
