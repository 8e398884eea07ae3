// Generates the rows that a TPC-C database starts with (clause 4.3.3.1 of the specification). They come in portions of
// a few thousand rows, each of which is loaded in one transaction.

import { Random, range } from './random.js';
import { DISTRICTS, deliveredAtLoad, type Scale } from './schema.js';
import { inserter, type Statement, type Steps, type Value } from './steps.js';

/** The constant C of NURand for last names during the load. Clause 2.1.6.1 prescribes how far a run's C is from it. */
export const LAST_NAME_LOAD_CONSTANT = 123;

const SYLLABLES = ['BAR', 'OUGHT', 'ABLE', 'PRI', 'PRES', 'ESE', 'ANTI', 'CALLY', 'ATION', 'EING'];
const DIGITS = '0123456789';
const LETTERS = 'ABCDEFGHIJKLMNOPQRSTUVWXYZ';
const FIRST_PAYMENT = 10_00;
const ROWS_PER_STATEMENT = 50;
/** ITEM is replicated, so each insert into it is a message to every shard. Larger statements mean fewer messages. */
const ITEMS_PER_STATEMENT = 500;

export function lastName(number: number): string {
  return `${SYLLABLES[Math.floor(number / 100)]}${SYLLABLES[Math.floor(number / 10) % 10]}${SYLLABLES[number % 10]}`;
}

/** The number of distinct last names: 1,000 at full scale. Each occurs in every district. */
export function lastNames(scale: Scale): number {
  return Math.ceil(scale.customers / 3);
}

/** The rows numbered `first` to `last` of one kind. `district` matters only for customers and orders. */
export interface Portion {
  readonly kind: keyof typeof MAKERS;
  readonly scale: Scale;
  readonly warehouse: number;
  readonly district: number;
  readonly first: number;
  readonly last: number;
  readonly date: number;
}

type Add = (table: string, row: Value[]) => void;

const MAKERS = { items, stock, customers, orders, warehouse };
const inserters = new Map<string, ReturnType<typeof inserter>>();

/** Returns the portion's rows by table name. */
export function rowsOf(portion: Portion): Map<string, Value[][]> {
  const tables = new Map<string, Value[][]>();
  const add: Add = (table, row) => {
    if (!tables.has(table)) tables.set(table, []);
    tables.get(table)?.push(row);
  };
  const random = new Random(portion.kind.charCodeAt(0), portion.warehouse, portion.district, portion.first);
  MAKERS[portion.kind](portion, random, add);
  return tables;
}

export function* populate(portion: Portion): Steps<null> {
  yield [...rowsOf(portion)].flatMap(([table, rows]) => inserts(table, rows));
  return null;
}

function inserts(table: string, rows: Value[][]): Statement[] {
  const insert = inserters.get(table) ?? inserter(table);
  inserters.set(table, insert);
  const statements = [];
  // Leftover rows are inserted singly. Otherwise every size of remainder would be another statement to plan and cache.
  const size = table === 'item' && rows.length >= ITEMS_PER_STATEMENT ? ITEMS_PER_STATEMENT : ROWS_PER_STATEMENT;
  while (rows.length > 0) statements.push(insert(rows.splice(0, rows.length < size ? 1 : size)));
  return statements;
}

function address(random: Random): string[] {
  const lines = [random.text(10, 20), random.text(10, 20), random.text(10, 20)];
  return [...lines, random.text(2, 2, LETTERS), `${random.text(4, 4, DIGITS)}11111`];
}

function description(random: Random): string {
  const text = random.text(26, 50);
  if (!random.percent(10)) return text;
  const start = random.integer(0, text.length - 8);
  return `${text.slice(0, start)}ORIGINAL${text.slice(start + 8)}`;
}

function items({ first, last }: Portion, random: Random, add: Add): void {
  for (const item of range(first, last)) {
    add('item', [
      item,
      random.integer(1, 10_000),
      random.text(14, 24),
      random.integer(1_00, 100_00),
      description(random),
    ]);
  }
}

function stock({ warehouse, first, last }: Portion, random: Random, add: Add): void {
  for (const item of range(first, last)) {
    const row = [warehouse, item, random.integer(10, 100), 0, 0, 0, description(random)];
    for (let district = 1; district <= DISTRICTS; district++) row.push(random.text(24, 24));
    add('stock', row);
  }
}

function customers({ scale, warehouse, district, first, last, date }: Portion, random: Random, add: Add): void {
  const names = lastNames(scale);
  for (const id of range(first, last)) {
    const name = lastName(id <= names ? id - 1 : random.nonUniform(255, LAST_NAME_LOAD_CONSTANT, 0, names - 1));
    const contact = [random.text(8, 16), 'OE', name, ...address(random), random.text(16, 16, DIGITS)];
    const terms = [date, random.percent(10) ? 'BC' : 'GC', 50_000_00, random.integer(0, 5_000)];
    const account = [-FIRST_PAYMENT, FIRST_PAYMENT, 1, 0, random.text(300, 500)];
    add('customer', [warehouse, district, id, ...contact, ...terms, ...account]);
    add('history', [warehouse, district, warehouse, district, id, date, FIRST_PAYMENT, random.text(12, 24)]);
  }
}

function orders({ scale, warehouse, district, first, last, date }: Portion, random: Random, add: Add): void {
  // Every portion of a district draws the same permutation, so that each customer has exactly one order.
  const buyers = new Random(warehouse, district).shuffled(range(1, scale.customers)).slice(first - 1, last);
  for (const [index, buyer] of buyers.entries()) {
    const order = first + index;
    const delivered = order <= deliveredAtLoad(scale);
    const lines = random.integer(5, 15);
    add('orders', [warehouse, district, order, buyer, date, delivered ? random.integer(1, 10) : null, lines, 1]);
    if (!delivered) add('new_order', [warehouse, district, order]);
    for (let line = 1; line <= lines; line++) {
      const item = random.integer(1, scale.items);
      const amount = delivered ? 0 : random.integer(1, 9_999_99);
      const deliveryDate = delivered ? date : null;
      add('order_line', [
        warehouse,
        district,
        order,
        line,
        item,
        warehouse,
        deliveryDate,
        5,
        amount,
        random.text(24, 24),
      ]);
    }
  }
}

function warehouse({ scale, warehouse: id }: Portion, random: Random, add: Add): void {
  const office = (): Value[] => [random.text(6, 10), ...address(random), random.integer(0, 2_000)];
  const yearToDate = scale.customers * FIRST_PAYMENT;
  add('warehouse', [id, ...office(), DISTRICTS * yearToDate]);
  for (const district of range(1, DISTRICTS))
    add('district', [id, district, ...office(), yearToDate, scale.customers + 1]);
}
