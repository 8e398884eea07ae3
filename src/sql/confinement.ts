// Keeps a procedure's statements to the rows of its key, and to what its shard alone can do.

import { SprintError } from '../runtime/sprint-error.js';
import { Analysis, isRowStatement } from './analysis.js';
import { BoundedCache } from './bounded-cache.js';
import type { Schema } from './schema.js';
import { statementOf } from './statement.js';
import type { Key, Parameters, Value } from './values.js';

interface Confined {
  readonly type: 'statement';
  readonly sql: string;
  readonly params: Value[];
  readonly keys: Key[];
}

export class Confinement {
  readonly #plans: BoundedCache<Analysis>;
  readonly #shard: number;

  constructor(schema: Schema, shard: number) {
    this.#plans = new BoundedCache((sql) => analyse(schema, sql));
    this.#shard = shard;
  }

  /** 'single' if the statement needs unpartitioned tables, which this shard does not hold. */
  operation(sql: string, params: Parameters | undefined, key: Key): Confined | 'single' {
    const analysis = this.#plans.get(sql);
    const values = analysis.statement.parameters.bind(params);
    const keys = analysis.keys(values);
    if (keys === undefined) throw refusal(sql, unconfined(analysis));
    if (keys.length > 1 || (keys.length === 1 && keys[0] !== key)) {
      const other = keys.find((each) => each !== key);
      throw refusal(sql, `uses the key ${other}, and the procedure's is ${key}. Use a transaction for several keys`);
    }
    return analysis.single && this.#shard !== 0 ? 'single' : { type: 'statement', sql, params: values, keys };
  }
}

function analyse(schema: Schema, sql: string): Analysis {
  const statement = statementOf(sql);
  if (!isRowStatement(statement)) {
    throw refusal(sql, 'is no SELECT, INSERT, UPDATE or DELETE. Run it outside the procedure');
  }
  const analysis = new Analysis(schema, statement);
  if (analysis.writesReplicated) {
    throw refusal(sql, 'writes to a replicated table, which needs every shard. Run it in a transaction');
  }
  return analysis;
}

function unconfined({ change, reach }: Analysis): string {
  const [stray] = change?.effects.strays ?? [];
  const table = reach.keys ? change?.write.table : reach.partitioned[0]?.shape;
  if (stray) return `can reach any key of ${stray.name} through a trigger or foreign key. Run it in a transaction`;
  if (reach.keys && change?.write.givesSurrogate) {
    return `sets ${table?.id?.name}, which must be checked on every shard. Leave it out, or use a transaction`;
  }
  return (
    `could stray from the procedure's key. Give every partitioned table's key as a value or parameter, ` +
    `as in ${table?.name}.${table?.key?.name} = ?, or use a transaction`
  );
}

function refusal(sql: string, reason: string): SprintError {
  const text = sql.replace(/\s+/g, ' ').trim();
  return new SprintError('UNSUPPORTED', `A procedure's statement ${reason}: ${text.slice(0, 200)}`);
}
