// TPC-C on PostgreSQL, at READ COMMITTED as its users run it: one prepared call to a transaction, or the statements
// of the sql style, prepared, with each round pipelined and the COMMIT behind the last.

import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import pg from 'pg';
import { PARTS, type RunPart, type Transactions, transactionsOf } from '../../../tpcc/parts.js';
import { type Portion, rowsOf } from '../../../tpcc/population.js';
import { createStatements } from '../../../tpcc/schema.js';
import type { Style } from '../../../tpcc/sprint-system.js';
import { sendSteps } from '../../../tpcc/steps.js';
import type { System } from '../../../tpcc/system.js';
import type { Customer } from '../../../tpcc/transactions/customer.js';
import { FUNCTIONS } from './functions.js';
import type { Server } from './server.js';

const DEADLOCK = '40P01';

/** Room in each page lets an update leave the indexes alone. */
const FILL_FACTORS = { warehouse: 10, district: 10, customer: 90, stock: 90, orders: 90, order_line: 90 };

export async function createTables(server: Server): Promise<void> {
  const tuning = Object.entries(FILL_FACTORS).map(
    ([table, percent]) => `ALTER TABLE ${table} SET (fillfactor = ${percent})`,
  );
  await server.admin(...createStatements('postgresql'), ...tuning, FUNCTIONS, 'CREATE EXTENSION pg_prewarm');
}

const prepared = new Map<string, { name: string; text: string }>();

function send(client: pg.PoolClient, sql: string, values: readonly unknown[]): Promise<pg.QueryResult> {
  let statement = prepared.get(sql);
  if (statement === undefined) {
    statement = { name: `s${prepared.size}`, text: numbered(sql) };
    prepared.set(sql, statement);
  }
  return client.query({ name: statement.name, text: statement.text, values: values as unknown[] });
}

function numbered(sql: string): string {
  let count = 0;
  return sql.replaceAll('?', () => `$${++count}`);
}

export class PostgresqlSystem implements System {
  readonly transactions: Transactions;
  retries = 0;
  readonly #server: Server;
  readonly #pool: pg.Pool;

  constructor(server: Server, style: Style) {
    this.#server = server;
    // Idle connections stay, and with them their prepared statements.
    this.#pool = new pg.Pool({ ...server.connection, max: 256, idleTimeoutMillis: 0, pipeline: style === 'sql' });
    this.#pool.on('error', () => {});
    this.transactions = style === 'procedures' ? this.#calls() : this.#statements();
  }

  async populate(portion: Portion): Promise<void> {
    for (const [table, rows] of rowsOf(portion)) {
      const path = join(this.#server.folder, `rows-${portion.warehouse}.tsv`);
      await writeFile(path, rows.map((row) => `${row.join('\t')}\n`).join(''), { mode: 0o644 });
      await this.#pool.query(`COPY ${table} FROM ${pg.escapeLiteral(path)} (NULL '')`);
    }
  }

  async query(sql: string, params: readonly unknown[]): Promise<number[][]> {
    return (await this.#pool.query({ text: numbered(sql), values: [...params], rowMode: 'array' })).rows;
  }

  async shardOf(): Promise<number> {
    return 0;
  }

  didCommit(error: unknown): Promise<boolean> {
    return Promise.reject(error);
  }

  close(): Promise<void> {
    return this.#pool.end();
  }

  #calls(): Transactions {
    const call = <Output>(name: string, ...args: unknown[]): Promise<Output> =>
      this.#withClient(async (client) => {
        const { rows } = await send(client, `SELECT ${name}(${args.map(() => '?').join()}) AS output`, args);
        return rows[0].output;
      });
    const numberAndName = (customer: Customer): unknown[] =>
      typeof customer === 'number' ? [customer, null] : [null, customer];
    return {
      newOrder: ({ warehouse, district, customer, date, lines }) =>
        call(
          'new_order',
          warehouse,
          district,
          customer,
          date,
          ...[0, 1, 2].map((at) => `{${lines.map((line) => line[at])}}`),
        ),
      payment: ({ warehouse, district, customerWarehouse, customerDistrict, customer, amount, date }) =>
        call(
          'payment',
          warehouse,
          district,
          customerWarehouse,
          customerDistrict,
          ...numberAndName(customer),
          amount,
          date,
        ),
      orderStatus: ({ warehouse, district, customer }) =>
        call('order_status', warehouse, district, ...numberAndName(customer)),
      delivery: ({ warehouse, carrier, date }) => call('delivery', warehouse, carrier, date),
      stockLevel: ({ warehouse, district, threshold }) => call('stock_level', warehouse, district, threshold),
    };
  }

  #statements(): Transactions {
    const together = <Output>(body: (run: RunPart) => Promise<Output>): Promise<Output> =>
      this.#withClient(async (client) => {
        let committing: Promise<unknown> | undefined;
        const run: RunPart = (name, input, last = false) =>
          sendSteps(PARTS[name](input), last, async (sql, params, commit) => {
            const result = send(client, sql, params);
            // After a failed statement, PostgreSQL takes the COMMIT for a ROLLBACK.
            if (commit) committing = client.query('COMMIT');
            return commit ? (await Promise.all([result, committing]))[0] : result;
          });
        const running: Promise<unknown>[] = [client.query('BEGIN')];
        try {
          const output = await body((name, input, last) => {
            const part = run(name, input, last);
            running.push(part);
            return part;
          });
          await Promise.all([...running, committing ?? client.query('COMMIT')]);
          return output;
        } catch (error) {
          // A part still under way would send its next round after the rollback, outside any transaction.
          await Promise.allSettled(running);
          await client.query('ROLLBACK');
          throw error;
        }
      });
    return transactionsOf({ together, alone: (name, input) => together((run) => run(name, input, true)) });
  }

  async #withClient<Output>(attempt: (client: pg.PoolClient) => Promise<Output>): Promise<Output> {
    const client = await this.#pool.connect();
    try {
      for (; ; this.retries++) {
        try {
          return await attempt(client);
        } catch (error) {
          if (!(error instanceof pg.DatabaseError && error.code === DEADLOCK)) throw error;
        }
      }
    } finally {
      client.release();
    }
  }
}
