// Random statements. Each says what SQL leaves open about it: `ordered` results, whether it `generates` ids,
// and whether it meets its rows in an `open` order, so that either of two failures may come first. One that
// `mustNotFail` is wrong to fail where SQLite succeeds, even if SQLite would fail in another order of its rows.

import { paramsOf } from './procedure.js';
import { Queries } from './queries.js';
import { ROWIDS } from './schemas.js';

export class Statements extends Queries {
  /** `kind` names the method that makes the statement. Each statement needs a new instance. */
  make(kind, ...args) {
    const statement = this[kind](...args);
    // Parameters are numbered as they are made, and some are in text that was not used in the end.
    return { ...statement, kind, params: paramsOf(statement.sql, this.params) };
  }

  read() {
    const { text, ordered } = this.select(this.random.pick([1, 1, 2]));
    return { sql: this.random.chance(0.01) ? text.replace(/\bk\b/, 'missing') : text, ordered, reads: true };
  }

  insert() {
    const { random } = this;
    const table = random.pick(this.schema.tables);
    const rowid = ROWIDS[table.shape];
    const generates = rowid !== undefined && table.mayGenerate && random.chance(0.25);
    const optional = table.columns.filter((column) => column === rowid || random.chance(0.9));
    const columns = optional.filter((column) => !generates || column !== rowid || random.chance(0.3));
    const cell = (column) => {
      if (column !== rowid)
        return random.chance(0.03) ? `(SELECT count(*) FROM ${random.pick(this.schema.tables).name})` : this.constant();
      return generates
        ? 'NULL'
        : random.pick([random.integer(0, 9), random.integer(0, 30), `'${random.integer(0, 9)}'`]);
    };
    const rows = this.several(1, random.pick([1, 1, 3, 6]), () => `(${columns.map(cell)})`);
    const body = columns.length > 0 ? `(${columns}) VALUES ${rows}${this.#upsert(table, generates)}` : 'DEFAULT VALUES';
    const returning = this.#returning(table, generates ? rowid : undefined);
    return {
      sql: `INSERT${this.#resolution(0.3)} INTO ${table.name} ${body}${returning}`,
      table,
      generates,
      ordered: true,
    };
  }

  copy() {
    const { random } = this;
    const table = random.pick(this.schema.tables);
    const { text, scope } = this.from([], 0, 2);
    const generates = table.shape === 'surrogate' && table.mayGenerate && random.chance(0.6);
    const columns = table.columns.filter((column) => !generates || column !== 'id');
    const rowid = ROWIDS[table.shape];
    const outputs = columns.map((column) => {
      if (column === rowid)
        return `CAST(coalesce(${this.column(scope, column)}, 0) AS INT) % 20 + ${random.integer(0, 9)}`;
      return random.chance(0.8) ? this.column(scope, column) : this.value(scope, 1);
    });
    const ordered = random.chance(0.6);
    const order = outputs.map((output) => `quote(${output}) COLLATE BINARY`);
    const select = `SELECT ${outputs} FROM ${text} WHERE ${this.test(scope, 1)} AND ${scope[0].alias}.id < 6`;
    const tail = ordered ? ` ORDER BY ${order} LIMIT 4${this.#upsert(table, generates)}` : '';
    const verb = `INSERT${ordered ? this.#resolution(0.5) : ' OR ABORT'}`;
    return { sql: `${verb} INTO ${table.name} (${columns}) ${select}${tail}`, table, generates, open: !ordered };
  }

  update() {
    const { random } = this;
    const table = random.pick(this.schema.tables);
    const target = { alias: table.name, columns: table.columns };
    const joined = random.chance(0.08) ? random.pick(this.schema.tables).name : undefined;
    const scope = joined ? [target, target] : [target];
    const sets = random.sample(['a', 'a', 'b', 'b', 'b', 'k', 'id'], random.integer(1, 2)).map((column) => {
      const value = this.oneOf({
        constant: [3, () => this.constant()],
        step: [2, () => `${table.name}.${column} + ${random.integer(1, 3)}`],
        value: [2, () => this.value(scope, 1)],
        joined: [joined ? 5 : 0, () => 'j.total'],
      });
      return `${column} = ${value}`;
    });
    const from = joined ? ` FROM (SELECT k + 0 AS n, count(*) AS total FROM ${joined} GROUP BY 1) j` : '';
    const tests = [...(joined ? [`j.n = ${table.name}.k`] : []), ...(random.chance(0.9) ? [this.test(scope, 1)] : [])];
    const where = tests.length > 0 ? ` WHERE ${tests.join(' AND ')}` : '';
    const tail = this.#returning(table) + (joined ? '' : this.#limit(table));
    return { sql: `UPDATE${this.#resolution(0.2)} ${table.name} SET ${sets}${from}${where}${tail}`, table, open: true };
  }

  remove() {
    const view = this.schema.views.find(({ writable }) => writable && this.random.chance(0.1));
    const table = view ?? this.random.pick(this.schema.tables);
    const where = this.maybe(0.97, () => ` WHERE ${this.test([{ alias: table.name, columns: table.columns }], 1)}`);
    return {
      sql: `DELETE FROM ${table.name}${where}${view ? '' : this.#returning(table) + this.#limit(table)}`,
      table,
      open: true,
    };
  }

  #resolution(probability) {
    return this.maybe(
      probability,
      () => ` OR ${this.random.weighted({ IGNORE: 4, REPLACE: 4, FAIL: 1, ABORT: 1, ROLLBACK: 0.5 })}`,
    );
  }

  #upsert(table, generates) {
    const { random } = this;
    if (table.targets.length === 0 || !random.chance(0.25)) return '';
    const sets = ['b = excluded.b', 'a = a || excluded.a', 'b = 3 WHERE a > 1'];
    if (!generates || table.shape !== 'keyed') sets.push('k = excluded.k, b = 2');
    if (!generates) sets.push('k = k + 1', 'id = excluded.id');
    return ` ON CONFLICT ${random.pick(table.targets)} DO ${random.chance(0.3) ? 'NOTHING' : `UPDATE SET ${random.pick(sets)}`}`;
  }

  #returning(table, hidden) {
    const columns = table.columns.filter((column) => column !== hidden);
    return this.maybe(
      0.3,
      () =>
        ` RETURNING ${hidden || this.random.chance(0.5) ? `${this.random.sample(columns, 2)}, b + ${this.constant()}` : '*'}`,
    );
  }

  #limit(table) {
    const last = table.shape === 'clustered' ? table.primaryKey : 'rowid';
    return this.maybe(0.07, () => ` ORDER BY a, ${last} LIMIT 2${this.maybe(0.2, () => ' OFFSET 1')}`);
  }
}
