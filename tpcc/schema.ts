// The nine tables of TPC-C. Money is in cents, rates in hundredths of a percent, dates in milliseconds since 1970.

export const DISTRICTS = 10;

/** The size of a database. Only tests and `compare --quick` use a smaller one than `fullScale`. */
export interface Scale {
  readonly warehouses: number;
  readonly items: number;
  /** The customers in each district. A district starts with the same number of orders. */
  readonly customers: number;
}

export function fullScale(warehouses: number): Scale {
  return { warehouses, items: 100_000, customers: 3_000 };
}

/** The orders of a district that are loaded as already delivered: 2,100 at full scale. */
export function deliveredAtLoad(scale: Scale): number {
  return Math.round(scale.customers * 0.7);
}

/** The column of STOCK that holds a district's text. */
export function districtColumn(district: number): string {
  return `s_dist_${String(district).padStart(2, '0')}`;
}

export interface Table {
  readonly name: string;
  /** The partition key. A table that has none is replicated. */
  readonly warehouseColumn?: string;
  readonly columns: string;
  readonly primaryKey?: string;
  readonly index?: { readonly name: string; readonly columns: string };
}

const address = (prefix: string): string =>
  ['street_1', 'street_2', 'city', 'state', 'zip'].map((part) => `${prefix}_${part} TEXT`).join(', ');

export const TABLES: readonly Table[] = [
  {
    name: 'warehouse',
    warehouseColumn: 'w_id',
    columns: `w_id INTEGER, w_name TEXT, ${address('w')}, w_tax INTEGER, w_ytd BIGINT`,
    primaryKey: 'w_id',
  },
  {
    name: 'district',
    warehouseColumn: 'd_w_id',
    columns: `d_w_id INTEGER, d_id INTEGER, d_name TEXT, ${address('d')}, d_tax INTEGER, d_ytd BIGINT,
      d_next_o_id INTEGER`,
    primaryKey: 'd_w_id, d_id',
  },
  {
    name: 'customer',
    warehouseColumn: 'c_w_id',
    columns: `c_w_id INTEGER, c_d_id INTEGER, c_id INTEGER, c_first TEXT, c_middle TEXT, c_last TEXT, ${address('c')},
      c_phone TEXT, c_since BIGINT, c_credit TEXT, c_credit_lim BIGINT, c_discount INTEGER, c_balance BIGINT,
      c_ytd_payment BIGINT, c_payment_cnt INTEGER, c_delivery_cnt INTEGER, c_data TEXT`,
    primaryKey: 'c_w_id, c_d_id, c_id',
    index: { name: 'customer_by_name', columns: 'c_w_id, c_d_id, c_last, c_first, c_id' },
  },
  {
    name: 'history',
    warehouseColumn: 'h_w_id',
    columns: `h_w_id INTEGER, h_d_id INTEGER, h_c_w_id INTEGER, h_c_d_id INTEGER, h_c_id INTEGER, h_date BIGINT,
      h_amount INTEGER, h_data TEXT`,
  },
  {
    name: 'orders',
    warehouseColumn: 'o_w_id',
    columns: `o_w_id INTEGER, o_d_id INTEGER, o_id INTEGER, o_c_id INTEGER, o_entry_d BIGINT, o_carrier_id INTEGER,
      o_ol_cnt INTEGER, o_all_local INTEGER`,
    primaryKey: 'o_w_id, o_d_id, o_id',
    index: { name: 'orders_by_customer', columns: 'o_w_id, o_d_id, o_c_id, o_id' },
  },
  {
    name: 'new_order',
    warehouseColumn: 'no_w_id',
    columns: 'no_w_id INTEGER, no_d_id INTEGER, no_o_id INTEGER',
    primaryKey: 'no_w_id, no_d_id, no_o_id',
  },
  {
    name: 'order_line',
    warehouseColumn: 'ol_w_id',
    columns: `ol_w_id INTEGER, ol_d_id INTEGER, ol_o_id INTEGER, ol_number INTEGER, ol_i_id INTEGER,
      ol_supply_w_id INTEGER, ol_delivery_d BIGINT, ol_quantity INTEGER, ol_amount INTEGER, ol_dist_info TEXT`,
    primaryKey: 'ol_w_id, ol_d_id, ol_o_id, ol_number',
  },
  {
    name: 'stock',
    warehouseColumn: 's_w_id',
    columns: `s_w_id INTEGER, s_i_id INTEGER, s_quantity INTEGER, s_ytd INTEGER, s_order_cnt INTEGER,
      s_remote_cnt INTEGER, s_data TEXT,
      ${Array.from({ length: DISTRICTS }, (_, index) => `${districtColumn(index + 1)} TEXT`).join(', ')}`,
    primaryKey: 's_w_id, s_i_id',
  },
  {
    name: 'item',
    columns: 'i_id INTEGER, i_im_id INTEGER, i_name TEXT, i_price INTEGER, i_data TEXT',
    primaryKey: 'i_id',
  },
];

/** SQLite stores this comment with each table and index, so a later run can recognize those that it may replace. */
export const MARK = '/* made by sprintdb tpcc */';

export function createStatements(dialect: 'sprintdb' | 'sqlite' | 'postgresql'): string[] {
  return TABLES.flatMap(({ name, warehouseColumn, columns, primaryKey, index }) => {
    const key = primaryKey ? `, PRIMARY KEY (${primaryKey})` : '';
    const storage = dialect !== 'postgresql' && primaryKey?.includes(',') ? ' WITHOUT ROWID' : '';
    const statements = [`CREATE TABLE ${name} (${MARK} ${columns}${key})${storage}`];
    if (index) statements.push(`CREATE INDEX ${index.name} ON ${name} (${MARK} ${index.columns})`);
    if (dialect === 'sprintdb') {
      statements.push(warehouseColumn ? `PARTITION TABLE ${name} ON (${warehouseColumn})` : `REPLICATE TABLE ${name}`);
    }
    return statements;
  });
}
