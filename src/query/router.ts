// Turns a statement into a route, for one catalog. Plans are kept by their text, so that a known statement
// costs a lookup, the binding of its parameters and the hash of its key.

import { SprintError } from '../runtime/sprint-error.js';
import { Analysis, isRowStatement } from '../sql/analysis/analysis.js';
import { BoundedCache } from '../sql/bounded-cache.js';
import type { Catalog } from '../sql/catalog/catalog.js';
import { keyOf, shardOf } from '../sql/catalog/keys.js';
import { type PlacementStatement, placementIn } from '../sql/catalog/placement-statement.js';
import { Schema } from '../sql/catalog/schema.js';
import { controlIn } from '../sql/syntax/control.js';
import { ParameterList } from '../sql/syntax/parameters.js';
import { type Statement, statementOf } from '../sql/syntax/statement.js';
import { withConnectionState } from '../sql/syntax/substitution.js';
import { leadingWords, tokensOf } from '../sql/syntax/tokens.js';
import type { UserFunctions } from '../sql/user-functions/user-functions.js';
import type { Parameters, Value } from '../sql/values.js';
import { type ConnectionState, newConnectionState } from './connection-state.js';
import { DefinitionPlan } from './ddl/definition.js';
import { underLegacyAlter } from './ddl/legacy-alter.js';
import { changePlacement } from './ddl/placement.js';
import { pragmaPlan } from './ddl/pragma.js';
import { TableCopy } from './ddl/table-copy.js';
import { temporaryPlan } from './ddl/temporary.js';
import type { Cursor, SpoolingPlan } from './executor/cursor.js';
import { Program } from './executor/program.js';
import { referencePlan } from './executor/reference-plan.js';
import { explainPlan } from './explain.js';
import { analyzedIn, analyzePlan } from './explain-analyze.js';
import { internalPlan } from './internal/internal-plan.js';
import { explainingMissingFunctions, routeAfter } from './missing-function.js';
import { onOneClock } from './one-clock.js';
import type { Optimizations } from './optimizations.js';
import { allShards, direct, distributed, NO_RESULT, type Perform, type Planned, runRoute } from './plan.js';
import { KeyLookup } from './planner/key-lookup.js';
import { ReadPlan } from './planner/read-plan.js';
import type { Route } from './route.js';
import { systemPlan } from './system-tables.js';
import { WritePlan } from './writes/write-plan.js';

interface Prepared {
  readonly parameters: ParameterList;
  route(params: Value[], state: ConnectionState, cursor?: Cursor): Planned;
  readonly isSelect?: boolean;
}

const NEW_CONNECTION = newConnectionState();

export class Router {
  readonly schema: Schema;
  readonly #enabled: Optimizations;
  readonly #migrating: boolean;
  readonly #prepared = new BoundedCache((sql) => this.#prepare(sql));
  readonly #scans = new BoundedCache((sql) => ({ scans: this.#isScan(sql) }));

  /** `migrating` says that the catalog is that of a transaction which has changed it, and has not committed. */
  constructor(catalog: Catalog, enabled: Optimizations, functions?: UserFunctions, migrating = false) {
    this.#migrating = migrating;
    this.#enabled = enabled;
    this.schema = new Schema(catalog, functions);
  }

  /** With a `cursor`, a SELECT leaves its rows there, and their number has no limit. */
  route(sql: string, params: Parameters | undefined, state: ConnectionState = NEW_CONNECTION, cursor?: Cursor): Route {
    const { functions } = this.schema;
    try {
      const prepared = this.#prepared.get(sql);
      const planned = prepared.route(prepared.parameters.bind(params), state, cursor);
      const marked = this.schema.catalog.resharding ? markedAsWhole(planned) : planned;
      const flagged = state.legacyAlterTable ? underLegacyAlter(marked) : marked;
      const route = onOneClock(explainingMissingFunctions(flagged, functions));
      return cursor && prepared.isSelect ? cursor.reroute(route) : route;
    } catch (error) {
      return routeAfter(error, functions);
    }
  }

  /** Whether the route only reads, and would keep writers from a whole table. */
  readsWholeTable(route: Route): boolean {
    if (route.type === 'control' || route.writes) return false;
    if (route.type === 'distributed')
      return route.spools ? this.readsWholeTable(route.spools) : route.readsAllKeys === true;
    // A route without a shard reads only replicated tables, which are small and seldom written.
    const { operation, shard } = route;
    if (shard === undefined || operation.type !== 'statement' || (operation.keys?.length ?? 0) > 0) return false;
    return this.#scans.get(operation.sql).scans;
  }

  /** The shard that holds a key of a table. For a table that is not partitioned, that is shard 0. */
  locate(name: string, key: Value): number {
    const schema = this.schema;
    if (schema.table(name)?.key) return shardOf(keyOf(key), schema.catalog);
    if (schema.view(name)) throw new SprintError('MISUSE', `${name} is a view. Name a table.`);
    if (schema.objectsOf(name).length === 0) throw new SprintError('SQLITE_ERROR', `no such table: ${name}`);
    return 0;
  }

  close(): void {
    this.#prepared.clear();
    this.#scans.clear();
  }

  #isScan(sql: string): boolean {
    const [verb = ''] = leadingWords(sql, 1);
    return ['SELECT', 'WITH'].includes(verb) && Program.attempt(this.schema, sql)?.scans === true;
  }

  #prepare(sql: string): Prepared {
    const tokens = tokensOf(sql);
    const placement = placementIn(tokens);
    if (placement) return { parameters: new ParameterList([]), route: () => this.#changePlacement(sql, placement) };
    const analyzed = analyzedIn(sql, tokens);
    if (analyzed !== undefined) {
      const { parameters, route } = this.#prepared.get(analyzed);
      return { parameters, route: (params, state) => analyzePlan(route(params, state)) };
    }
    const statement = statementOf(sql, tokens);
    const { parameters, node } = statement;
    if (node.type === 'ExplainStmt' && !node.queryPlan) {
      const explained = this.#prepared.get(
        sql.slice(tokens[tokens.findIndex(({ text }) => text !== ';') + 1]?.span.offset),
      );
      return { parameters, route: (params, state) => explainPlan(explained.route(params, state)) };
    }
    const stateful = isRowStatement(statement) ? withConnectionState(statement) : undefined;
    const plan = this.#plan(stateful === undefined ? statement : statementOf(stateful));
    const isSelect = node.type === 'SelectStmt';
    if (stateful === undefined)
      return {
        parameters,
        isSelect,
        route: (params, { foreignKeys }, cursor) => plan.route(params, foreignKeys, cursor),
      };
    const count = new ParameterList(tokensOf(stateful)).names.length;
    return {
      parameters,
      isSelect,
      route: (params, { lastInsertRowid, changes, totalChanges, foreignKeys }, cursor) =>
        plan.route([...params, lastInsertRowid, changes, totalChanges].slice(0, count), foreignKeys, cursor),
    };
  }

  #plan(statement: Statement): SpoolingPlan {
    const planLocal = (local: Statement): SpoolingPlan => this.#planInMain(local);
    return temporaryPlan(this.schema.catalog, statement, planLocal, this.#perform) ?? planLocal(statement);
  }

  #planInMain(statement: Statement): SpoolingPlan {
    const { sql, node } = statement;
    const { catalog } = this.schema;
    const control = controlIn(node, sql);
    if (control) return { route: () => ({ type: 'control', control }) };
    if (node.type === 'PragmaStmt') return pragmaPlan(this.schema, sql, node);
    if (/^(Create|Drop|Alter|Analyze)/.test(node.type))
      return new DefinitionPlan(this.schema, statement, this.#perform);
    // Shard 0 refuses what reaches outside the database.
    if (!isRowStatement(statement)) return { route: (params) => direct(false, 0, sql, params) };
    const system = systemPlan(this.schema, statement);
    if (system) return system;
    // Without placements, every table is on shard 0, and only an upsert of JSON can need a plan.
    if (catalog.placements.length === 0 && !(node.type === 'InsertStmt' && /excluded/i.test(sql) && /json/i.test(sql)))
      return { route: (params) => direct(node.type !== 'SelectStmt', 0, sql, params) };

    const analysis = new Analysis(this.schema, statement);
    return internalPlan(analysis, () => this.#planRows(analysis)) ?? this.#planRows(analysis);
  }

  #planRows(analysis: Analysis): SpoolingPlan {
    const { sql, node } = analysis.statement;
    const enabled = this.#enabled;
    if (enabled.size === 0) return referencePlan(this.schema, sql, node.type !== 'SelectStmt');
    return this.#optimized(analysis);
  }

  #optimized(analysis: Analysis): SpoolingPlan {
    const plan = this.#onShardsOrInClient(analysis);
    return (
      (this.#enabled.has('look-up-key') && KeyLookup.of(analysis, plan, (keyed) => this.#optimized(keyed))) || plan
    );
  }

  #onShardsOrInClient(analysis: Analysis): SpoolingPlan {
    const enabled = this.#enabled;
    if (!analysis.change) return new ReadPlan(analysis, enabled);
    const plan = new WritePlan(analysis, analysis.change, enabled);
    return (enabled.has('run-on-each-shard') && TableCopy.of(analysis, plan, this.#migrating)) || plan;
  }

  #changePlacement(sql: string, placement: PlacementStatement): Planned {
    return distributed(
      true,
      () => [['move', allShards(this.schema.catalog), sql]],
      (access) => access.atomically(() => changePlacement(access, placement)).then(() => NO_RESULT),
    );
  }

  readonly #perform: Perform = async (access, sql, params, foreignKeys) => {
    const router = new Router(
      access.catalog,
      this.#enabled,
      this.schema.functions,
      access.catalog !== this.schema.catalog,
    );
    await runRoute(access, router.route(sql, params, { ...NEW_CONNECTION, foreignKeys }));
  };
}

function markedAsWhole(route: Planned): Planned {
  if (route.type !== 'direct' || route.operation.type !== 'statement') return route;
  return { ...route, operation: { ...route.operation, isWhole: true } };
}
