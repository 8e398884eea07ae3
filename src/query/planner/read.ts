// A SELECT goes to one shard if that has all it needs; to several, if their rows together are the answer; or
// else is finished in the client, from partial results and gathered rows.

import { Analysis, type RowStatement } from '../../sql/analysis/analysis.js';
import { coLocationOf } from '../../sql/analysis/co-location.js';
import { KeyList } from '../../sql/analysis/key-list.js';
import { blocksUnder, isAggregated, isDistinct } from '../../sql/binder/query.js';
import { shardOf } from '../../sql/catalog/keys.js';
import type { Schema } from '../../sql/catalog/schema.js';
import { Template } from '../../sql/syntax/render.js';
import { statementOf } from '../../sql/syntax/statement.js';
import { type ExactValue, type Key, toExact, type Value } from '../../sql/values.js';
import type { Cursor, Spooled, SpoolingPlan } from '../executor/cursor.js';
import { Intake, RESULT_LIMIT, type StatementFor } from '../executor/intake.js';
import { RowFetcher, statementsOf } from '../executor/row-fetcher.js';
import { describe, refuseSingleFunction, Scratch } from '../executor/scratch.js';
import { direct, distributed, NOTHING, type Planned, plainRows, type Step, shardsOf } from '../plan.js';
import type { ShardAccess } from '../route.js';
import { GatherPlan } from './gather-plan.js';

type Method =
  | { readonly type: 'append'; readonly keys: KeyList | undefined }
  | { readonly type: 'finish'; readonly gathering: GatherPlan; readonly template: Template };

export class ReadPlan implements SpoolingPlan {
  readonly #analysis: Analysis;
  /** Worked out when first needed: most statements only ever visit one shard. */
  #spread: { readonly columns: readonly string[]; readonly method: Method } | undefined;

  /** For a SELECT that was rendered from a part of another statement, and takes that one's parameters. */
  static ofPart(schema: Schema, sql: string): ReadPlan {
    return new ReadPlan(new Analysis(schema, statementOf(sql) as RowStatement));
  }

  constructor(analysis: Analysis) {
    this.#analysis = analysis;
  }

  route(params: Value[], _foreignKeys: boolean, cursor?: Cursor): Planned {
    const { statement, reach, single } = this.#analysis;
    const keys = this.#analysis.keys(params);
    const shard = soleShard(this.#analysis, keys);
    if (shard !== undefined)
      return direct(false, single || reach.partitioned.length > 0 ? shard : undefined, statement.sql, params, keys);
    const { columns } = this.#prepare();
    const explain = (): Step[] => this.explain(params);
    if (cursor)
      return cursor.route(explain, async (access) => ({
        columns,
        finish: await this.#spool(access, params, cursor),
      }));
    return distributed(false, explain, async (access) => ({
      ...NOTHING,
      columns,
      rows: plainRows(await this.rows(access, params)),
    }));
  }

  async rows(access: ShardAccess, params: readonly Value[]): Promise<ExactValue[][]> {
    const keys = this.#analysis.keys(params);
    const way = this.#way(params, keys);
    if (Array.isArray(way)) return new Intake(access, RESULT_LIMIT).read(way, this.#statements(params, keys));
    const { gathering, template } = way;
    const setOut = await this.#gather(gathering, access, params, undefined);
    return Scratch.use(access, (scratch) => setOut(scratch).prepare(template.sql).rows(template.bind(params), true));
  }

  explain(params: readonly Value[]): Step[] {
    const way = this.#way(params, this.#analysis.keys(params));
    if (Array.isArray(way)) return [['run', way, this.#analysis.statement.sql]];
    return [...way.gathering.explain(params), ['finish', undefined, way.template.sql]];
  }

  /** As `rows`, with the disk in the place of memory. */
  async #spool(access: ShardAccess, params: readonly Value[], cursor: Cursor): Promise<Spooled['finish']> {
    const keys = this.#analysis.keys(params);
    const way = this.#way(params, keys);
    if (Array.isArray(way)) {
      const { rows } = await cursor.read(access, way, this.#statements(params, keys));
      return () => rows;
    }
    const { gathering, template } = way;
    const setOut = await this.#gather(gathering, access, params, cursor);
    return () =>
      Scratch.use(
        access,
        (scratch) => setOut(scratch).spool(template.sql, template.bind(params), cursor.spool()),
        'disk',
      );
  }

  /** The statement as it is, for each shard. */
  #statements(params: readonly Value[], keys: readonly Key[] | undefined): StatementFor {
    const { schema, statement } = this.#analysis;
    const values = params.slice(0, statement.parameters.names.length).map(toExact);
    return statementsOf({ sql: statement.sql, params: values, keys }, schema.catalog);
  }

  /** Gives the function that sets the gathered rows out in a scratch database. */
  async #gather(
    gathering: GatherPlan,
    access: ShardAccess,
    params: readonly Value[],
    cursor: Cursor | undefined,
  ): Promise<(scratch: Scratch) => Scratch> {
    const fetcher = new RowFetcher(access, this.#analysis.schema.catalog, cursor);
    await gathering.gather(fetcher, params);
    return (scratch) => {
      gathering.createTables(scratch);
      gathering.setOut(scratch, fetcher);
      return scratch;
    };
  }

  /** The shards that can run the statement as it is, or how to finish it here. */
  #way(params: readonly Value[], keys: readonly Key[] | undefined): number[] | (Method & { type: 'finish' }) {
    const shard = soleShard(this.#analysis, keys);
    if (shard !== undefined) return [shard];
    const { method } = this.#prepare();
    return method.type === 'finish' ? method : shardsOf(method.keys?.keys(params), this.#analysis.schema.catalog);
  }

  #prepare(): { readonly columns: readonly string[]; readonly method: Method } {
    refuseSingleFunction(this.#analysis);
    this.#spread ??= { columns: describe(this.#analysis), method: methodFor(this.#analysis) };
    return this.#spread;
  }
}

/** The shard that holds every row that a statement can touch, if there is one. */
export function soleShard(
  { schema: { catalog }, single }: Analysis,
  keys: readonly Key[] | undefined,
): number | undefined {
  if (catalog.shards === 1) return 0;
  if (keys === undefined) return undefined;
  let sole = single ? 0 : undefined;
  for (const key of keys) {
    const shard = shardOf(key, catalog);
    if (sole !== undefined && shard !== sole) return undefined;
    sole = shard;
  }
  return sole ?? 0;
}

function methodFor(analysis: Analysis): Method {
  const { query, regular, statement } = analysis;
  const { sql, node, renderer } = statement;
  const [block, second] = query.blocks;
  const merges =
    !block || second || query.node?.orderBy || query.node?.limit || isDistinct(block) || isAggregated(block);
  const coLocation = regular && !merges ? coLocationOf(blocksUnder(block)) : undefined;
  if (coLocation?.groupsByKey)
    return { type: 'append', keys: coLocation.keys && new KeyList(coLocation.keys, renderer) };
  const gathering = new GatherPlan(analysis);
  return { type: 'finish', gathering, template: new Template(renderer.whole(sql, node, gathering.needed.replace)) };
}
