// Random expressions and SELECTs. A scope is a list of `{ alias, columns }`, the innermost last.

const AWKWARD = [
  "'1'",
  "'2'",
  "' 3'",
  "'02'",
  '1.0',
  '2.0',
  '2.5',
  '0.1',
  '-1',
  "'a'",
  "'A'",
  "'a '",
  "'b'",
  "''",
  "x'61'",
  'NULL',
  'NULL',
];
const BOUND = [1, 2, 3, 4, 5, '1', '3', 'a', 'A', 2.5, null, 2n];

export class Queries {
  params = [];
  #aliases = 0;

  constructor(random, schema) {
    this.random = random;
    this.schema = schema;
  }

  /** Calls one of the makers, as `{ name: [weight, make] }`. */
  oneOf(options) {
    const weights = Object.fromEntries(Object.entries(options).map(([name, [weight]]) => [name, weight]));
    return options[this.random.weighted(weights)][1]();
  }

  maybe(probability, make) {
    return this.random.chance(probability) ? make() : '';
  }

  several(low, high, make) {
    return Array.from({ length: this.random.integer(low, high) }, (_, index) => make(index));
  }

  constant(largest = 7) {
    const { random } = this;
    return this.oneOf({
      small: [12, () => `${random.integer(0, largest)}`],
      awkward: [4, () => random.pick(AWKWARD)],
      bound: [3, () => `?${this.params.push(random.pick(BOUND))}`],
      computed: [
        1,
        () =>
          random.pick([
            '(1 + 2)',
            "CAST('2' AS INT)",
            'CAST(3 AS TEXT)',
            "lower('A')",
            'true',
            '0x2',
            '1_0',
            '(5 / 2)',
          ]),
      ],
    });
  }

  column(scope, name) {
    const { random } = this;
    const { alias, columns } = random.chance(0.7) ? scope.at(-1) : random.pick(scope);
    const column = columns.includes(name) ? name : random.pick(columns);
    return scope.length === 1 && random.chance(0.5) ? column : `${alias}.${column}`;
  }

  value(scope, depth) {
    const { random } = this;
    const inner = () => this.value(scope, depth - 1);
    if (depth <= 0) return random.chance(0.8) ? this.column(scope) : this.constant();
    return this.oneOf({
      column: [14, () => this.column(scope)],
      arithmetic: [3, () => `(${inner()} ${random.pick(['+', '-', '*', '%', '||'])} ${inner()})`],
      collated: [1, () => `${this.column(scope)} COLLATE ${random.pick(['NOCASE', 'BINARY', 'RTRIM'])}`],
      cast: [1, () => `CAST(${inner()} AS ${random.pick(['TEXT', 'INT', 'NUMERIC', 'REAL'])})`],
      plus: [0.5, () => `+${this.column(scope)}`],
      call: [
        2,
        () => random.pick([`coalesce(${inner()}, 1)`, `length(${this.column(scope)})`, `upper(${this.column(scope)})`]),
      ],
      choice: [1, () => `CASE WHEN ${this.test(scope, depth - 1)} THEN ${inner()} ELSE ${inner()} END`],
      subquery: [1.2, () => `(${this.scalar(scope, depth - 1)})`],
    });
  }

  test(scope, depth) {
    const { random } = this;
    const inner = () => this.test(scope, depth - 1);
    const key = () => this.column(scope, 'k');
    const deeper = depth > 0 ? 1 : 0;
    return this.oneOf({
      key: [6, () => `${key()} ${random.weighted({ '=': 6, IS: 1, '==': 1 })} ${this.constant()}`],
      keys: [2, () => `${key()} ${this.maybe(0.2, () => 'NOT ')}IN (${this.several(0, 3, () => this.constant())})`],
      pair: [0.5, () => `(${key()}, ${this.column(scope)}) = (${this.constant()}, ${this.constant()})`],
      joined: [2, () => `${key()} = ${key()}`],
      compared: [
        6,
        () =>
          `${this.value(scope, depth - 1)} ${random.pick(['=', '<', '>', '<>', '>=', 'IS', 'IS NOT'])} ${this.value(scope, 0)}`,
      ],
      nulls: [1.5, () => `${key()} ${random.pick(['IS NULL', 'ISNULL', 'NOTNULL', 'IS TRUE'])}`],
      and: [3 * deeper, () => `${inner()} AND ${inner()}`],
      or: [2 * deeper, () => `(${inner()} OR ${inner()})`],
      not: [0.5 * deeper, () => `NOT (${inner()})`],
      exists: [
        1.5 * deeper,
        () => `${this.maybe(0.4, () => 'NOT ')}EXISTS (${this.#subquery(scope, depth - 1, () => '1')})`,
      ],
      among: [1.5 * deeper, () => `${key()} ${this.maybe(0.3, () => 'NOT ')}IN (${this.#members(scope, depth - 1)})`],
    });
  }

  scalar(scope, depth) {
    return this.#subquery(scope, depth, (inner) => this.aggregate(inner.slice(-1), inner.length > 1));
  }

  aggregate(scope, qualified = false) {
    const { random } = this;
    const padded = qualified ? [scope[0], ...scope] : scope;
    const column = () => this.column(padded);
    const call = this.oneOf({
      count: [4, () => 'count(*)'],
      plain: [
        6,
        () =>
          `${random.pick(['count', 'sum', 'total', 'avg'])}(${random.chance(0.8) ? column() : `${column()} * 0.1`})`,
      ],
      extreme: [3, () => `${random.pick(['min', 'max'])}(${column()})`],
      distinct: [2, () => `count(DISTINCT ${column()})`],
      summed: [0.5, () => `sum(DISTINCT ${column()} + 0.0)`],
      joined: [0.5, () => ((text) => `group_concat(${text} ORDER BY ${text})`)(`quote(${column()})`)],
    });
    return call + this.maybe(0.1, () => ` FILTER (WHERE ${this.test(padded, 0)})`);
  }

  /** Gives the text of a FROM clause's items, and their scope. */
  from(outer, depth, most = 3) {
    const { random } = this;
    let { text, entry } = this.#source(depth);
    const scope = [entry];
    for (let count = random.weighted({ 0: 5, 1: most > 1 ? 4 : 0, 2: most > 2 ? 1 : 0 }); count > 0; count--) {
      const next = this.#source(depth);
      const kind = random.weighted({ JOIN: 6, 'LEFT JOIN': 4, 'CROSS JOIN': 0.5, 'RIGHT JOIN': 0.7, 'FULL JOIN': 0.5 });
      const left = random.pick(scope).alias;
      const side = () => random.weighted({ k: 8, a: 1, id: 1 });
      const using = scope.length === 1 && random.chance(0.15);
      scope.push(next.entry);
      const more = this.maybe(0.3, () => ` AND ${this.test(scope, depth - 1)}`);
      const condition = using ? 'USING (k)' : `ON ${next.entry.alias}.${side()} = ${left}.${side()}${more}`;
      text += ` ${kind} ${next.text} ${condition}`;
    }
    return { text, scope: [...outer, ...scope] };
  }

  /** A SELECT with the columns id, k, a and b if `shaped`. Gives its text, and whether its order is complete. */
  select(depth, shaped = false) {
    const { random } = this;
    const width = shaped ? 4 : random.integer(1, 3);
    const common = depth > 0 && !shaped && random.chance(0.12);
    const prefix = common ? this.#common(depth) : '';
    let text = this.#core(depth, width, shaped);
    let extra = this.orderTerm;
    if (random.chance(shaped ? 0.05 : 0.12)) {
      text += ` ${random.pick(['UNION', 'UNION ALL', 'UNION ALL', 'EXCEPT', 'INTERSECT'])} ${this.#core(depth, this.width, shaped, true)}`;
      extra = undefined;
    }
    const ordered = random.chance(shaped ? 0.2 : 0.5);
    if (ordered) {
      const numbers = random.sample(
        Array.from({ length: this.width }, (_, index) => index + 1),
        this.width,
      );
      const terms = [...(extra && random.chance(0.4) ? [extra] : []), ...numbers];
      const way = () => random.pick(['', '', ' DESC', ' NULLS LAST', ' DESC NULLS FIRST', ' COLLATE BINARY']);
      text += ` ORDER BY ${terms.map((term) => term + way())}, ${numbers.map((number) => `${number} COLLATE BINARY`)}`;
      const count = () => random.pick([0, 1, 2, 3, 5, -1, "'2'"]);
      text += this.maybe(0.6, () => ` LIMIT ${count()}${this.maybe(0.4, () => ` OFFSET ${count()}`)}`);
    }
    if (common) this.common = undefined;
    return { text: prefix + text, ordered };
  }

  #common(depth) {
    const recursive = `RECURSIVE c (id, k, a, b) AS (SELECT id, k, a, 0 FROM ${this.random.pick(this.schema.tables).name} WHERE ${this.random.pick(['k = 1', 'id < 3'])} UNION SELECT x.id, x.k, x.a, c.b + 1 FROM c JOIN ${this.random.pick(this.schema.tables).name} x ON x.k = c.id WHERE c.b < 2)`;
    const text = this.random.chance(0.25) ? recursive : `c AS (${this.select(depth - 1, true).text})`;
    this.common = { name: 'c', columns: ['id', 'k', 'a', 'b'] };
    return `WITH ${text} `;
  }

  #core(depth, width, shaped, fixedWidth = false) {
    const { random } = this;
    const { text, scope } = this.from([], depth);
    const names = shaped ? ['id', 'k', 'a', 'b'] : Array.from({ length: width }, (_, index) => `r${index}`);
    const kind = random.weighted({
      rows: 10,
      distinct: 2,
      total: 3,
      groups: 5,
      windows: 1.5,
      star: shaped || fixedWidth ? 0 : 2,
    });
    const groups =
      kind === 'groups'
        ? this.several(1, 2, () => (random.chance(0.5) ? this.column(scope, 'k') : this.value(scope, 1)))
        : [];
    const aggregate = () => this.aggregate(scope) + this.maybe(0.1, () => ` + (${this.scalar([], 0)})`);
    const window = () =>
      `${random.pick(['count(*)', 'rank()', `total(${this.column(scope, 'id')})`])} OVER (PARTITION BY ${this.column(scope, random.pick(['k', 'a']))} ORDER BY ${this.column(scope)})`;
    const output = (name) => {
      if (kind === 'total') return aggregate();
      if (kind === 'groups') return name === 'k' || random.chance(0.4) ? groups[0] : aggregate();
      if (kind === 'windows' && name !== 'k' && random.chance(0.6)) return window();
      return shaped && random.chance(0.7) ? this.column(scope, name) : this.value(scope, depth);
    };
    const outputs = names.map((name) => output(name) + (shaped || random.chance(0.3) ? ` AS ${name}` : ''));
    let sql = `SELECT ${kind === 'distinct' ? 'DISTINCT ' : ''}${kind === 'star' ? `${scope[0].alias}.*` : outputs.join(', ')} FROM ${text}`;
    sql += this.maybe(0.7, () => ` WHERE ${this.test(scope, depth)}`);
    const aliased = outputs.findIndex((each) => / AS r\d$/.test(each));
    if (kind === 'rows' && aliased >= 0 && / WHERE /.test(sql.slice(sql.lastIndexOf(')'))))
      sql += ` AND r${aliased} IS NOT 1`;
    if (kind === 'groups') {
      sql += ` GROUP BY ${groups}`;
      sql += this.maybe(0.3, () => ` HAVING ${aliased >= 0 ? `r${aliased}` : aggregate()} > ${this.constant(3)}`);
    }
    const orderTerm = { rows: () => this.column(scope), groups: aggregate }[kind]?.();
    this.orderTerm = orderTerm;
    this.width = kind === 'star' ? scope[0].columns.length : width;
    return sql;
  }

  #source(depth) {
    const { random, schema } = this;
    const alias = `s${this.#aliases++}`;
    const named = (source) => ({
      text: `${source.name} ${alias}`,
      entry: { alias, columns: [...source.columns, ...(source.generated ?? [])] },
    });
    return this.oneOf({
      table: [12, () => named(random.pick(schema.tables))],
      view: [2, () => named(random.pick(schema.views))],
      common: [this.common ? 12 : 0, () => named(this.common)],
      derived: [
        depth > 0 ? 2 : 0,
        () => named({ name: `(${this.select(depth - 1, true).text})`, columns: ['id', 'k', 'a', 'b'] }),
      ],
    });
  }

  #subquery(outer, depth, output) {
    const correlated = outer.length > 0 && this.random.chance(0.7);
    const { text, scope } = this.from(correlated ? outer : [], depth, 2);
    const tests = [];
    if (correlated)
      tests.push(`${scope.at(-1).alias}.k = ${this.random.pick(outer).alias}.${this.random.weighted({ k: 5, a: 1 })}`);
    if (this.random.chance(0.4)) tests.push(this.test(scope, depth));
    return `SELECT ${output(scope)} FROM ${text}${tests.length > 0 ? ` WHERE ${tests.join(' AND ')}` : ''}`;
  }

  #members(scope, depth) {
    if (this.random.chance(0.3)) return `SELECT k FROM (${this.select(depth, true).text})`;
    return this.#subquery(
      this.random.chance(0.3) ? scope : [],
      depth,
      (inner) => `${inner.at(-1).alias}.${this.random.pick(['k', 'k', 'a'])}`,
    );
  }
}
