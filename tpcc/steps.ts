// The SQL of TPC-C is written once, as generators that yield rounds of statements and get back the rows of each.
// Next to the data, in a procedure, a round is a loop. From a client, it is one round trip.

export type Value = string | number | null;

export type Statement = readonly [sql: string, params: readonly Value[]];

export type Rows = readonly unknown[];

/** A part that has yielded its `final` round sends nothing more, and does not roll back. */
export type Round = readonly Statement[] & { readonly final?: boolean };

export type Steps<Output> = Generator<Round, Output, Rows[]>;

export function finalRound(statements: Statement[], final = true): Round {
  return Object.assign(statements, { final });
}

export function runSteps<Output>(steps: Steps<Output>, all: (sql: string, params: readonly Value[]) => Rows): Output {
  let step = steps.next();
  while (!step.done) step = steps.next(step.value.map(([sql, params]) => all(sql, params)));
  return step.value;
}

/** In the `last` part of a transaction, the last statement of the final round is told to `commit`. */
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

/** The row that a sound database has. */
export function only<Row>(rows: Rows | undefined): Row {
  if (rows?.length !== 1) throw new Error(`A TPC-C statement found ${rows?.length ?? 0} rows where there must be one`);
  return rows[0] as Row;
}

/** Makes multi-row inserts into a table. There is one text for each number of rows, so their plans are cached. */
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
