// The SQL of TPC-C is written once for all systems, as generators. A generator yields a batch of statements, and gets
// back the rows of each. Inside a procedure, a batch runs as a plain loop. From a client, it costs one round trip.

export type Value = string | number | null;

export type Statement = readonly [sql: string, params: readonly Value[]];

export type Rows = readonly unknown[];

/** A generator that has yielded a `final` batch yields nothing more, and does not roll back. */
export type Batch = readonly Statement[] & { readonly final?: boolean };

export type Steps<Output> = Generator<Batch, Output, Rows[]>;

export function finalBatch(statements: Statement[], final = true): Batch {
  return Object.assign(statements, { final });
}

/** Drives a generator synchronously, as a procedure does. */
export function runSteps<Output>(steps: Steps<Output>, all: (sql: string, params: readonly Value[]) => Rows): Output {
  let step = steps.next();
  while (!step.done) step = steps.next(step.value.map(([sql, params]) => all(sql, params)));
  return step.value;
}

/**
 * Drives a generator from a client. If this is the transaction's `last` part, the last statement of its final batch
 * carries the commit.
 */
export async function sendSteps<Output>(
  steps: Steps<Output>,
  last: boolean,
  all: (sql: string, params: readonly Value[], commit: boolean) => Promise<{ readonly rows: Rows }>,
): Promise<Output> {
  let step = steps.next();
  while (!step.done) {
    const commitAt = last && step.value.final ? step.value.length - 1 : -1;
    const results = await Promise.all(step.value.map(([sql, params], index) => all(sql, params, index === commitAt)));
    step = steps.next(results.map((result) => result.rows));
  }
  return step.value;
}

/** Returns the single row of a result. Any other number of rows means that the database is damaged. */
export function only<Row>(rows: Rows | undefined): Row {
  if (rows?.length !== 1) throw new Error(`A TPC-C statement found ${rows?.length ?? 0} rows where there must be one`);
  return rows[0] as Row;
}

/**
 * Returns a builder of multi-row inserts. It reuses one text for each number of rows, so that their plans are cached.
 */
export function inserter(table: string): (rows: readonly (readonly Value[])[]) => Statement {
  const texts = new Map<number, string>();
  return (rows) => {
    let sql = texts.get(rows.length);
    if (sql === undefined) {
      sql = `INSERT INTO ${table} VALUES ${rows.map((row) => `(${row.map(() => '?').join(', ')})`).join(', ')}`;
      texts.set(rows.length, sql);
    }
    const params: Value[] = [];
    for (const row of rows) params.push(...row);
    return [sql, params];
  };
}
