// Kinds of statement that a grammar of random expressions would hardly ever produce. Each aims at something that a
// planner can lose between the shards and the client, or at a shape that it treats specially.

import { CONSTRAINT_KINDS, ConstraintStatements } from './constraint-kinds.js';
import { COMPLETE_ORDER, ROWIDS } from './schemas.js';

export const KINDS = [
  'innerOrder',
  'viewWrite',
  'json',
  'invalidText',
  'clock',
  'extremeSum',
  'uncorrelated',
  'singleJoin',
  'page',
  'claim',
  ...CONSTRAINT_KINDS,
];

const COLUMNS = ['id', 'k', 'a', 'b'];
const scopeOf = (...aliases) => aliases.map((alias) => ({ alias, columns: COLUMNS }));
const read = (sql, more) => ({ sql, reads: true, ...more });

export class KindedStatements extends ConstraintStatements {
  /** The order of a view, subquery or common table decides which rows the statement around it sees first. */
  innerOrder() {
    const { random } = this;
    const inner = () =>
      `SELECT ${COLUMNS} FROM ${this.#table().name} x${this.#where('x')} ORDER BY ${this.#order()}${this.maybe(0.2, () => this.#limit())}`;
    const [prefix, source] = this.#any(
      () => ['', this.schema.sortedView.name],
      () => ['', `(${inner()})`],
      () => [`WITH c AS ${random.pick(['', '', 'MATERIALIZED ', 'NOT MATERIALIZED '])}(${inner()}) `, 'c'],
    );
    const from = `FROM ${source} s${this.#where('s')}`;
    const column = random.pick(COLUMNS);
    const outputs = () => this.several(1, 3, () => this.value(scopeOf('s'), 1));
    const ordered = (sql) => read(prefix + sql, { ordered: true });
    const table = this.#table();
    return this.#any(
      () => ordered(`SELECT ${outputs()} ${from}`),
      () => ordered(`SELECT ${outputs()} ${from}${this.#limit()}`),
      () => ordered(`SELECT DISTINCT ${column} ${from}${this.#limit()}`),
      () => ordered(`SELECT (SELECT ${column} ${from})`),
      () => ordered(`SELECT group_concat(quote(${column})) ${from}`),
      () => ordered(`SELECT ${column}, row_number() OVER () ${from}`),
      () => this.#write(table, `${prefix}DELETE FROM ${table.name} WHERE id IN (SELECT id ${from} LIMIT 1)`),
      () => this.#write(table, `${prefix}UPDATE ${table.name} SET b = (SELECT a ${from}) WHERE k = ${this.constant()}`),
      () => this.#log(`${prefix}SELECT k, a, b ${from}${this.#limit()}`),
    );
  }

  /** A write to a view, which its INSTEAD OF triggers carry out. */
  viewWrite() {
    const { random } = this;
    const view = random.pick(this.schema.views.filter(({ writable }) => writable));
    const row = () => `(${random.integer(0, 30)}, ${random.integer(0, 9)}, ${this.constant()}, ${this.constant()})`;
    const sql = this.#any(
      () => `INSERT INTO ${view.name} VALUES ${this.several(1, 3, row)}`,
      () => `INSERT INTO ${view.name} (k, id) VALUES (${random.integer(0, 9)}, ${random.integer(0, 30)})`,
      () =>
        `INSERT INTO ${view.name} SELECT 9, length(quote(k)), a, b FROM ${this.#table().name} ORDER BY ${this.#order()} LIMIT 2`,
      () => `UPDATE ${view.name} SET b = ${this.constant()} WHERE ${this.test(scopeOf(view.name), 1)}`,
    );
    return this.#write(view, sql);
  }

  /** A JSON function embeds a value that is marked as JSON, and quotes the same text without the mark. */
  json() {
    const { random } = this;
    const table = this.#table();
    const document = `json_array(json_array(length(s.a)), json_object('k', quote(s.k)), '[1]')`;
    const [value, tables] = this.#any(
      () => ['e.value', `${table.name} s, json_each(${document}) e`],
      () => ['e.value', `${table.name} s JOIN json_tree(${document}) e ON e.fullkey = '$[${random.integer(0, 2)}]'`],
      () => [`${document} -> ${random.integer(0, 2)}`, `${table.name} s`],
      () => [table.generated.includes('j') ? 's.j' : document, `${table.name} s`],
    );
    const from = `FROM ${tables} WHERE ${this.test(scopeOf('s', 's'), 0)}`;
    const distinct = random.pick(['', 'DISTINCT ']);
    const elements = `json_each('[[1], {"a": 2}, "[3]", [4]]')`;
    const id = ROWIDS[table.shape];
    return this.#any(
      () => read(`SELECT json_array(${value}) ${from}`),
      () => read(`SELECT json_array(v) FROM (SELECT ${distinct}${value} AS v ${from})`),
      () => read(`SELECT json_array(${random.pick(['min', 'max'])}(${value})) ${from}`),
      () => read(`SELECT json_group_array(${value} ORDER BY ${value}) ${from}`),
      () => read(`SELECT json_object('v', (SELECT ${distinct}${value} ${from} AND ${value} = '[1]'))`),
      () => read(`SELECT s.k, json_array((SELECT value FROM ${elements})) FROM ${table.name} s`),
      () => this.#log(`SELECT s.k, json_array(${value}), ${value} ${from} AND s.id < 3`),
      () => ({
        sql:
          `INSERT INTO ${table.name} (id, k, a, b) SELECT key + ${random.integer(0, 4)}, key + 1, 1, value FROM ${elements} WHERE true ` +
          `ON CONFLICT DO ${id ? 'UPDATE SET b = json_array(excluded.b)' : 'NOTHING'}`,
        table,
      }),
    );
  }

  /** Text that is not UTF-8 has no exact form in JavaScript. The statement may be refused, but must not alter it. */
  invalidText() {
    const { random } = this;
    const bytes = `unhex(printf('%x', 232 + length(quote(${random.pick(COLUMNS)})) % 4))`;
    const text = random.pick([`CAST(${bytes} AS TEXT)`, `(${bytes} || ${bytes})`, `('a' || ${bytes})`]);
    const from = () => `FROM ${this.#table().name} s${this.#where('s')}`;
    const statement = this.#any(
      () => read(`SELECT count(DISTINCT ${text}) ${from()}`),
      () => read(`SELECT hex(${random.pick(['min', 'max'])}(${text})) ${from()}`),
      () => read(`SELECT hex(v), n FROM (SELECT ${text} AS v, count(*) AS n ${from()} GROUP BY 1)`),
      () => read(`SELECT hex(v) FROM (SELECT ${text} AS v ${from()} ORDER BY 1 DESC LIMIT 3)`),
      () =>
        read(
          `SELECT count(*) FROM ${this.#table().name} WHERE ${text} ${random.pick(['=', 'IN'])} (SELECT max(${text}) ${from()})`,
        ),
      () => this.#log(`SELECT k, 'bytes', ${text} ${from()} ORDER BY ${this.#order()} LIMIT 2`),
      () =>
        this.#write(this.schema.log, `UPDATE log SET k = k + 1, b = 'a' || x'e9' WHERE k = ${random.integer(0, 7)}`),
    );
    return { ...statement, mayBeRefused: /UTF-8/ };
  }

  /** The answer does not depend on the time, provided that the whole statement sees one "now". */
  clock() {
    const table = this.#table();
    const now = (column = 'NULL') =>
      this.random.pick([
        "julianday('now')",
        'julianday()',
        "julianday('subsec')",
        "julianday('n' || 'ow')",
        "julianday(datetime('now', 'subsec'))",
        "julianday(strftime('%Y-%m-%d %H:%M:%f'))",
        "julianday(unixepoch('subsec'), 'unixepoch')",
        `julianday(coalesce(nullif(${column}, ${column}), 'now'))`,
      ]);
    return this.#any(
      () => read(`SELECT count(DISTINCT ${now('a')}) FROM ${table.name}`),
      () => read(`SELECT max(${now('a')}) - min(${now('b')}) FROM ${table.name}`),
      () =>
        read(
          `SELECT count(*) FROM ${table.name} WHERE ${now('a')} = (SELECT max(${now('a')}) FROM ${this.#table().name})`,
        ),
      () => this.#write(table, `UPDATE ${table.name} SET b = ${now('a')} = ${now()}${this.#where(table.name)}`),
      () => this.#write(this.schema.stampView, `INSERT INTO stamp VALUES (1, ${now()}), (2, ${now()})`),
      () =>
        this.#write(this.schema.stampView, `INSERT INTO stamp SELECT k, ${now('a')} FROM ${table.name} WHERE id < 2`),
    );
  }

  /**
   * Large terms that may cancel. SQLite's sum of these reals is exact in any order. Its sum of the integers overflows
   * in some orders only, and then the statement must not fail if SQLite's does not.
   */
  extremeSum() {
    const { random } = this;
    const [large, small] = random.pick([
      ['1e18', '0.25'],
      ['5e14', '0.0078125'],
      ['4611686018427387904', '1'],
      ['9007199254740993', '0.5'],
    ]);
    const selector = `abs(CAST(${random.pick(['k', 'k', 'id'])} AS INT) % ${random.integer(3, 4)})`;
    const term = `CASE ${selector} WHEN 0 THEN ${large} WHEN 1 THEN -${large} ELSE ${small} END`;
    const sum = `${small === '1' ? 'sum' : random.pick(['sum', 'total', 'avg'])}(${term})`;
    const groups = this.maybe(0.3, () => ' GROUP BY typeof(a)');
    return read(`SELECT ${sum} FROM ${this.#table().name} s${this.#where('s')}${groups}`, { mustNotFail: true });
  }

  /** A subquery that a planner may run first, and replace with its result. Its affinity and collation still count. */
  uncorrelated() {
    const { random } = this;
    const table = this.#table();
    const from = () => `FROM ${this.#table(random.pick(['partitioned', 'single'])).name} x${this.#where('x')}`;
    const output = () => this.value(scopeOf('x', 'x'), 1);
    const first = (count) => `SELECT ${output()} ${from()} ORDER BY ${this.#order()} LIMIT ${count}`;
    const scalar = () => `(${random.chance(0.5) ? first(1) : `SELECT ${this.aggregate(scopeOf('x'))} ${from()}`})`;
    const not = () => this.maybe(0.3, () => 'NOT ');
    const left = () => this.value(scopeOf(table.name), 1);
    const comparison = () => random.pick(['=', '=', '<', '>=', 'IS']);
    const test = this.#any(
      () => `k = ${scalar()}`,
      () => `${left()} ${comparison()} ${scalar()}`,
      () => `${scalar()} ${comparison()} ${left()}`,
      () => `${not()}EXISTS (SELECT ${random.pick(['1', '*', 'max(a)'])} ${from()})`,
      () => `${left()} ${not()}IN (SELECT ${output()} ${from()})`,
      () => `${left()} ${not()}IN (${first(3)})`,
      () => `(k, a) ${not()}IN (SELECT k, b ${from()})`,
    );
    return this.#any(
      () => read(`SELECT * FROM ${table.name} WHERE ${test}`),
      () => read(`SELECT count(*), ${scalar()} FROM ${table.name} WHERE ${test}`),
      () => read(`SELECT k, ${test} FROM ${table.name}`),
      () => read(`SELECT ${scalar()}, typeof(${scalar()}), EXISTS (SELECT 1 ${from()})`),
      () => this.#write(table, `UPDATE ${table.name} SET b = ${scalar()} WHERE ${test}`),
      () => this.#write(table, `DELETE FROM ${table.name} WHERE ${test} AND id > 4`),
    );
  }

  /** A partitioned table joined to a single one, whose rows a planner may send to the shards. */
  singleJoin() {
    const { random } = this;
    const scope = scopeOf('p', 's');
    const tables = random.sample([`${this.#table('partitioned').name} p`, `${this.#table('single').name} s`], 2);
    const join = random.weighted({ JOIN: 6, 'LEFT JOIN': 4, 'RIGHT JOIN': 1, 'FULL JOIN': 0.5 });
    const sides = random.sample([`p.${random.pick(COLUMNS)}`, `s.${random.pick(COLUMNS)}`], 2);
    const on = sides.join(random.pick([' = ', ' = ', ' = ', ' IS ', ' < ']));
    const more = (word) => this.maybe(0.3, () => ` ${word} ${this.test(scope, 1)}`);
    const from = `FROM ${tables.join(` ${join} `)} ON ${on}${more('AND')}${more('WHERE')}`;
    const group = this.column(scope);
    const order = `p.${random.pick(COLUMNS)}, quote(p.id), quote(p.k), quote(s.a)`;
    return this.#any(
      () => read(`SELECT ${this.several(1, 3, () => this.value(scope, 1))} ${from}`),
      () => read(`SELECT * ${from}`),
      () => read(`SELECT ${this.aggregate(scope)} ${from}`),
      () => read(`SELECT ${group}, ${this.aggregate(scope)} ${from} GROUP BY ${group}`),
      () => read(`SELECT p.id, p.k, s.a ${from} ORDER BY ${order}${this.#limit()}`, { ordered: true }),
    );
  }

  /** One page of rows, each with the count of all pages' rows. */
  page() {
    const { random } = this;
    const count = random.pick(['count(*) OVER ()', 'count(*) OVER ()', 'count(*) OVER () AS n', 'count(a) OVER ()']);
    const from = `FROM ${this.#table().name} s${this.#where('s')}`;
    const sql = this.#any(
      () => `SELECT ${random.pick(['*', 'id', 'k, a'])}, ${count} ${from} ORDER BY ${this.#order()}`,
      () => `SELECT ${count}, id ${from} ORDER BY ${random.sample(COLUMNS, 4)}`,
      () => `SELECT DISTINCT quote(a), ${count} ${from} ORDER BY 1`,
      () => `SELECT quote(a), ${count} ${from} GROUP BY 1 ORDER BY 1`,
    );
    return read(sql + this.#limit(), { ordered: true });
  }

  /** A job queue's claim of its first rows. */
  claim() {
    const { random } = this;
    const table = this.#table();
    const id = random.pick(['id', 'id', 'k', table.shape === 'clustered' ? 'id' : 'rowid']);
    const first = `SELECT ${id} FROM ${table.name}${this.#where(table.name)} ORDER BY ${random.pick(['', 'a, ', 'b DESC, '])}${id}`;
    const where = `WHERE ${id} ${random.pick([`= (${first} LIMIT 1)`, `= (${first} LIMIT 1)`, `IN (${first} LIMIT 2)`])}`;
    const verb = random.chance(0.8)
      ? `UPDATE ${table.name} SET ${random.pick(['a', 'b'])} = ${this.constant()}`
      : `DELETE FROM ${table.name}`;
    return this.#write(table, `${verb} ${where} RETURNING *`);
  }

  #any(...makers) {
    return this.random.pick(makers)();
  }

  /** A table with this placement, if there is one. By default it is more often a partitioned one than not. */
  #table(placement = this.random.pick(['partitioned', 'any'])) {
    const { tables } = this.schema;
    const fitting = tables.filter((table) => table.placement === placement);
    return this.random.pick(fitting.length > 0 ? fitting : tables);
  }

  #where(alias) {
    return this.maybe(0.4, () => ` WHERE ${this.test(scopeOf(alias), 0)}`);
  }

  #order() {
    return `${this.random.pick(COLUMNS)}${this.random.pick(['', ' DESC', ' NULLS LAST'])}, ${COMPLETE_ORDER}`;
  }

  #limit() {
    const count = () => (this.random.chance(0.2) ? `?${this.params.push(2)}` : this.random.integer(1, 4));
    return ` LIMIT ${count()}${this.maybe(0.3, () => ` OFFSET ${count()}`)}`;
  }

  #write(table, sql) {
    return { sql, table, open: true };
  }

  #log(select) {
    return { ...this.#write(this.schema.log, `INSERT INTO log (k, a, b) ${select}`), generates: true };
  }
}
