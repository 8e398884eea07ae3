// Random schemas and statements for one family of tables, whose names share a prefix. Values come from a
// small pool, so that constraints, conflicts and cascades are common.

const TYPES = ['', '', 'INTEGER', 'INTEGER', 'TEXT', 'REAL', 'NUMERIC', 'BLOB', 'TEXT COLLATE NOCASE'];
const CONFLICTS = ['REPLACE', 'REPLACE', 'IGNORE', 'FAIL', 'ABORT', 'ROLLBACK'];
const ACTIONS = ['CASCADE', 'CASCADE', 'SET NULL', 'SET DEFAULT', 'RESTRICT', 'NO ACTION'];
const ODD_VALUES = [null, null, 2.5, 1.0, -0, 'a', 'A', 'b', '2', 'é\u{1f600}\ufffd', '', 2n ** 62n + 1n, -7n, 300n];
const COLUMNS = ['id', 'a', 'b', 'c'];

export class RandomSql {
  #random;
  #prefix;
  #tables;
  #withRowid = new Set();
  #params = [];
  #objects = 0;

  constructor(random, prefix) {
    this.#random = random;
    this.#prefix = prefix;
    this.#tables = [0, 1, 2].map((number) => `${prefix}t${number}`);
  }

  schema() {
    const random = this.#random;
    const p = this.#prefix;
    const statements = this.#tables.map((table) => this.#createTable(table));
    for (let count = random.integer(0, 2); count > 0; count--) statements.push(this.#createIndex());
    statements.push(`CREATE VIEW ${p}v AS SELECT x.id, x.a, y.b, (SELECT count(*) FROM ${p}t2) FROM ${p}t0 x
      LEFT JOIN ${p}t1 y ON x.a = y.a`);
    statements.push(`CREATE TRIGGER ${p}vi INSTEAD OF INSERT ON ${p}v BEGIN
      INSERT INTO ${p}t0 (id, a) VALUES (new.id, new.a); UPDATE ${p}t1 SET b = new.b WHERE id = new.id; END`);
    for (let count = random.pick([0, 0, 1, 3]); count > 0; count--) statements.push(this.#createTrigger());
    if (random.chance(0.25)) {
      statements.push(
        `CREATE VIRTUAL TABLE ${p}f USING fts5(body${random.pick(['', ', columnsize=0', ', prefix=2'])})`,
        `CREATE TRIGGER ${p}fi AFTER INSERT ON ${p}t1 BEGIN INSERT INTO ${p}f VALUES ('word w' || quote(new.a)); END`,
      );
    }
    return statements;
  }

  /** `{ sql, params }`, with exact values. */
  statement() {
    this.#params = [];
    const kinds = { insert: 34, update: 26, delete: 9, select: 14, view: 3, text: 5, copy: 3, ddl: 4 };
    const sql = this[this.#random.weighted(kinds)](this.#random.pick(this.#tables));
    return { sql, params: this.#params };
  }

  insert(table) {
    const random = this.#random;
    const columns = random.sample(COLUMNS, random.integer(2, 4));
    const rows = Array.from({ length: random.pick([1, 1, 2, 4]) }, () => `(${columns.map(() => this.#value())})`);
    const upsert = this.#sometimes(0.15, () => `ON CONFLICT DO UPDATE SET ${random.pick(COLUMNS)} = excluded.a`);
    return `INSERT ${this.#conflict()} INTO ${table} (${columns}) VALUES ${rows} ${upsert} ${this.#returning()}`;
  }

  update(table) {
    const random = this.#random;
    const set = random.sample(COLUMNS, random.pick([1, 1, 2, 3])).map((column) => `${column} = ${this.#expression()}`);
    return `UPDATE ${this.#conflict()} ${table} NOT INDEXED SET ${set} ${this.#where()} ${this.#returning()}`;
  }

  delete(table) {
    return `DELETE FROM ${table} NOT INDEXED ${this.#where()} ${this.#returning()}`;
  }

  select(table) {
    const other = this.#random.pick(this.#tables);
    return this.#random.pick([
      () => `SELECT * FROM ${table} ${this.#where()}`,
      () => `SELECT * FROM ${this.#prefix}v`,
      () => `SELECT count(*), (SELECT count(b) FROM ${other} WHERE a IS NOT DISTINCT FROM 1) FROM ${table}, ${table}`,
      () => `SELECT x.id, y.id, z.n FROM ${table} x JOIN ${other} AS y USING (a), (SELECT count(*) n FROM ${other}) z`,
      () => `SELECT l.id, r.c FROM (${table} l FULL JOIN ${other} r ON l.b = r.b), json_each('[1, 2]') WHERE value > 1`,
      () => `WITH w (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM w WHERE n < 3) SELECT n, id FROM w, ${table}`,
      () => `SELECT id, count(*) OVER w FROM ${table} WHERE id IN (SELECT id FROM ${other}) WINDOW w AS (ORDER BY id)`,
    ])();
  }

  view() {
    return `INSERT INTO ${this.#prefix}v (id, a, b) VALUES (${this.#value()}, ${this.#value()}, ${this.#value()})`;
  }

  text() {
    const table = `${this.#prefix}f`;
    return this.#random.pick([
      () => `INSERT INTO ${table} VALUES ('word ' || quote(${this.#value()}))`,
      () => `UPDATE ${table} SET body = 'other w1' WHERE rowid % 3 = 1`,
      () => `DELETE FROM ${table} WHERE ${table} MATCH 'w2'`,
      () => `SELECT rowid, body FROM ${table} WHERE ${table} MATCH 'word OR w1'`,
      () =>
        `INSERT INTO ${table} (${table}) VALUES ('${this.#random.pick(['optimize', 'rebuild', 'integrity-check'])}')`,
      () => `INSERT INTO ${table} (${table}, rank) VALUES ('${this.#random.pick(['automerge', 'secure-delete'])}', 1)`,
    ])();
  }

  copy(table) {
    const source = `SELECT a, b FROM ${this.#random.pick(this.#tables)} NOT INDEXED LIMIT 3`;
    return `INSERT ${this.#conflict()} INTO ${table} (b, a) ${source}`;
  }

  ddl(table) {
    const random = this.#random;
    const name = `${this.#prefix}o${this.#objects++}`;
    const earlier = `${this.#prefix}o${random.integer(0, this.#objects)}`;
    return random.pick([
      () => this.#createIndex(),
      () => this.#createTrigger(),
      () => this.#createTable(table),
      () => `DROP ${random.pick(['INDEX', 'TRIGGER', 'TABLE'])} IF EXISTS ${earlier}`,
      () => (random.chance(0.3) ? `DROP TABLE ${table}` : this.#createTable(table)),
      () => `ALTER TABLE ${table} ADD COLUMN extra ${random.pick(TYPES)} DEFAULT 5`,
      () => `ALTER TABLE ${table} DROP COLUMN extra`,
      () => `ALTER TABLE ${table} RENAME COLUMN extra TO ${name}`,
      () => `ALTER TABLE ${earlier} RENAME TO ${name}`,
      () => `CREATE TABLE ${name} AS SELECT a, b + 1, c AS d FROM ${table} NOT INDEXED`,
    ])();
  }

  #createTable(table) {
    const random = this.#random;
    const strict = random.chance(0.1);
    // Whether a wrong type or another constraint is reported first depends on whether the table has triggers.
    const type = () => (strict ? 'ANY' : random.pick(TYPES));
    const policy = () => this.#sometimes(0.2, () => `ON CONFLICT ${random.pick(CONFLICTS)}`);
    const [id, key, options] = random.pick([
      ['INTEGER PRIMARY KEY'],
      ['INTEGER PRIMARY KEY AUTOINCREMENT'],
      [`${type()} UNIQUE`],
      [`${type()} PRIMARY KEY ${policy()}`],
      [`${type()} PRIMARY KEY`, undefined, 'WITHOUT ROWID'],
      [`${type()} UNIQUE DEFAULT 9`, 'PRIMARY KEY (a DESC, id)', 'WITHOUT ROWID'],
    ]);
    if (options === undefined) this.#withRowid.add(table);
    else this.#withRowid.delete(table);
    const reference = () =>
      `REFERENCES ${random.pick(this.#tables)} (id) ON DELETE ${random.pick(ACTIONS)} ON UPDATE ${random.pick(ACTIONS)}
       ${this.#sometimes(0.3, () => 'DEFERRABLE INITIALLY DEFERRED')}`;
    const parts = [
      `id ${id}`,
      `a ${type()} ${this.#sometimes(0.2, () => `NOT NULL ${policy()} DEFAULT 2`)}`,
      `b ${type()} ${this.#sometimes(0.25, () => `UNIQUE ${policy()}`)} ${this.#sometimes(0.1, () => 'CHECK (b <> 4)')}`,
      `c ${type()} ${this.#sometimes(0.3, reference)}`,
      this.#sometimes(0.15, () => `g ANY AS (quote(a) || quote(b)) ${random.pick(['STORED', 'VIRTUAL', 'UNIQUE'])}`),
      key,
      this.#sometimes(0.05, () => `FOREIGN KEY (a) ${reference()}`),
    ];
    return `CREATE TABLE ${table} (${parts.filter(Boolean)}) ${[options, strict && 'STRICT'].filter(Boolean)}`;
  }

  #createIndex() {
    const random = this.#random;
    const parts = random.pick(['a', 'a, c', 'c COLLATE NOCASE DESC', 'lower(a) DESC, b', 'b + c']);
    return `CREATE ${this.#sometimes(0.6, () => 'UNIQUE')} INDEX ${this.#prefix}o${this.#objects++}
      ON ${random.pick(this.#tables)} (${parts}) ${this.#sometimes(0.3, () => 'WHERE b > 2')}`;
  }

  /** What a BEFORE trigger does to its own table is undefined in SQLite, so such a trigger only refuses. */
  #createTrigger() {
    const random = this.#random;
    const event = random.pick(['INSERT', 'UPDATE', 'UPDATE OF a', 'DELETE']);
    const row = event === 'DELETE' ? 'old' : 'new';
    const before = random.chance(0.25);
    const target = random.pick(this.#tables);
    // Elsewhere a trigger that reads the last rowid is refused.
    const rowid = event === 'INSERT' && this.#withRowid.has(target) ? 'last_insert_rowid()' : '0';
    const refuse = () =>
      `SELECT RAISE(${random.pick(['IGNORE', "FAIL, 'no'", "ABORT, 'no'", "ROLLBACK, 'no'"])}) WHERE ${row}.a = 3;`;
    const step = () => {
      const table = random.pick(this.#tables);
      return random.pick([
        () => `UPDATE ${this.#conflict()} ${table} SET ${random.pick(COLUMNS)} = ${row}.b WHERE id = ${row}.id;`,
        () => `INSERT ${this.#conflict()} INTO ${table} (a, b) VALUES (${row}.id, ${rowid} * 0 + ${row}.c);`,
        () => `DELETE FROM ${table} WHERE id = ${row}.a;`,
        refuse,
      ])();
    };
    return `CREATE TRIGGER ${this.#prefix}o${this.#objects++} ${before ? 'BEFORE' : 'AFTER'} ${event}
      ON ${target} ${this.#sometimes(0.3, () => `WHEN ${row}.b > 1 OR ${row}.c IS NULL`)}
      BEGIN ${before ? refuse() : step() + this.#sometimes(0.5, step)} END`;
  }

  #sometimes(probability, make) {
    return this.#random.chance(probability) ? make() : '';
  }

  #conflict() {
    return this.#sometimes(0.3, () => `OR ${this.#random.pick(CONFLICTS)}`);
  }

  #returning() {
    return this.#sometimes(0.15, () => 'RETURNING id, a');
  }

  /** With a unary plus no index is used, so the rows are visited in the same order with and without triggers. */
  #where() {
    const random = this.#random;
    return this.#sometimes(
      0.85,
      () => `WHERE +${random.pick(COLUMNS)} ${random.pick(['=', '>', '<'])} ${this.#value()}`,
    );
  }

  #expression() {
    const column = this.#random.pick(COLUMNS);
    const overflow = `CASE WHEN ${column} = 5 THEN abs(-9223372036854775807 - 1) ELSE 6 END`;
    return this.#random
      .pick([this.#value, this.#value, () => column, () => `${column} + 1`, () => `7 - ${column}`, () => overflow])
      .call(this);
  }

  #value() {
    const random = this.#random;
    const odd = random.chance(0.1) ? Buffer.from([random.integer(0, 1)]) : random.pick(ODD_VALUES);
    this.#params.push(random.chance(0.75) ? BigInt(random.integer(1, 9)) : odd);
    return '?';
  }
}
