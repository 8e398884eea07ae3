// Confines a stored procedure's statement to the rows of the procedure's key. It may reach other rows only through
// constraints that span shards and postponed steps, which the client sees to. Any other statement is refused.

import { SprintError } from '../../runtime/sprint-error.js';
import type { ParameterList } from '../syntax/parameters.js';
import type { Key, Parameters, Value } from '../values.js';
import type { Analysis } from './analysis.js';

import { sharedReportIn } from './internal-tables.js';
import type { Spanning } from './spanning.js';

export class Confinement {
  /** The statement needs unpartitioned tables, which only shard 0 holds. */
  readonly needsShardZero: boolean;
  /** Undefined if the statement involves no constraint that spans shards. */
  readonly spanning: Spanning | undefined;
  readonly #analysis: Analysis;
  readonly #parameters: ParameterList;
  readonly #keyParameters: readonly number[] | undefined;

  /** Only a statement that reads or writes rows has an analysis. */
  constructor(sql: string, analysis: Analysis | undefined) {
    if (analysis === undefined) {
      throw refusal(sql, 'is no SELECT, INSERT, UPDATE or DELETE. Run it outside the procedure');
    }
    if (analysis.writesReplicated) {
      throw refusal(sql, 'writes to a replicated table, which needs every shard. Run it in a transaction');
    }
    const report = sharedReportIn(analysis);
    if (report) throw refusal(sql, `uses ${report}, which needs every shard. Run it outside the procedure`);
    this.needsShardZero = analysis.needsShardZero;
    const spanning = analysis.change?.onShard.spanning;
    this.spanning = spanning?.applies(true) ? spanning : undefined;
    this.#analysis = analysis;
    this.#parameters = analysis.statement.parameters;
    this.#keyParameters = analysis.keyParameters;
  }

  /** Returns the values of the parameters. Throws if they would make the statement touch another key. */
  bind(params: Parameters | undefined, key: Key): Value[] {
    const values = this.#parameters.bind(params);
    // A number that equals a key has that key, so the usual case needs no conversion.
    const plain = typeof key === 'number' && this.#keyParameters?.every((index) => values[index] === key);
    if (!plain) this.#check(values, key);
    return values;
  }

  #check(values: readonly Value[], key: Key): void {
    const analysis = this.#analysis;
    const { sql } = analysis.statement;
    const keys = analysis.keys(values);
    if (keys === undefined) throw refusal(sql, whyUnconfined(analysis));
    for (const other of keys) {
      if (other === key) continue;
      throw refusal(sql, `uses the key ${other}, and the procedure's is ${key}. Use a transaction for several keys`);
    }
  }
}

function whyUnconfined({ change, locality }: Analysis): string {
  const [unconfinedTable] = change?.onShard.unconfined ?? [];
  const table = locality.keys ? change?.write.table : locality.partitioned[0]?.shape;
  if (unconfinedTable)
    return `can reach any key of ${unconfinedTable.name} through a trigger or foreign key. Run it in a transaction`;
  if (locality.keys && change?.write.givesSurrogate) {
    return `sets ${table?.id?.name}, which must be checked on every shard. Leave it out, or use a transaction`;
  }
  if (table === undefined)
    return 'could use rows of any key, as a search does if its index has partitioned content. Use a transaction';
  return (
    `could stray from the procedure's key. Give every partitioned table's key as a value or parameter, ` +
    `as in ${table.name}.${table.key?.name} = ?, or use a transaction`
  );
}

function refusal(sql: string, reason: string): SprintError {
  const text = sql.replace(/\s+/g, ' ').trim();
  return new SprintError('UNSUPPORTED', `A procedure's statement ${reason}: ${text.slice(0, 200)}`);
}
