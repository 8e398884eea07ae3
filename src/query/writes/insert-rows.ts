// Splits an INSERT in two: the values of its rows, and the surrounding text, with which any subset of those rows can be
// inserted.

import type { InsertStmt } from 'sqlite3-parser';
import { invariant } from '../../runtime/invariant.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Analysis } from '../../sql/analysis/analysis.js';
import {
  defaultOf,
  type Evaluate,
  evaluator,
  literalValue,
  parameterIn,
  realParameterIn,
} from '../../sql/analysis/constants.js';
import { resultLacksSubtypes } from '../../sql/binder/expression-type.js';
import type { Column, Table } from '../../sql/catalog/table.js';
import { quoteName } from '../../sql/names.js';
import { isDated, isVolatile } from '../../sql/syntax/functions.js';
import { type Replace, rangeOf, Template } from '../../sql/syntax/render.js';
import { tokensOf, tokenType } from '../../sql/syntax/tokens.js';
import { contains } from '../../sql/syntax/tree.js';
import { type ExactValue, toExact, type Value } from '../../sql/values.js';
import { Cursor } from '../executor/cursor.js';
import { Program } from '../executor/program.js';
import { namesOf } from '../executor/row-fetcher.js';
import { ScratchDatabase } from '../executor/scratch.js';
import { inMemory } from '../executor/sink.js';
import { type PlanStep, placeholders } from '../plan.js';
import { ReadPlan } from '../planner/read-plan.js';
import type { ShardAccess } from '../route.js';
import type { WriteContext } from './write-context.js';

/** A literal, the index of a parameter, or a parameter that is made REAL. */
type Cell = { readonly value: ExactValue } | number | Evaluate;

export class InsertRows {
  /** The columns that the statement names, and then the partition key if the client evaluates its default. */
  readonly columns: readonly Column[];
  readonly #context: WriteContext;
  readonly #analysis: Analysis;
  readonly #node: InsertStmt;
  readonly #source: Cell[][] | ReadPlan;
  readonly #defaults: { readonly column: Column; readonly evaluate: Evaluate; readonly varies: boolean }[];
  /** A query for the key's default, if that may read the clock, which is known only once the statement runs. */
  readonly #datedKey: string | undefined;

  constructor(context: WriteContext, table: Table) {
    const { analysis } = context;
    const { write } = context.change;
    this.#context = context;
    this.#analysis = analysis;
    this.#node = write.node as InsertStmt;
    const named = write.columns.flatMap((column) => column ?? []);
    // The key decides a row's shard, so the client must evaluate the key's default.
    const { key } = table;
    const { functions } = analysis.schema;
    const needed =
      key && !key.generated && !named.includes(key) ? [{ column: key, term: defaultOf(table, key, functions) }] : [];
    this.#defaults = needed.map(({ column, term }) => ({
      column,
      evaluate: evaluator(term, analysis.statement.renderer),
      varies: contains(term.expr, (node) => isVolatile(node, functions)),
    }));
    this.#datedKey = needed.find(({ term }) => contains(term.expr, isDated))?.term.sql;
    this.columns = [...named, ...needed.map(({ column }) => column)];
    this.#source = this.#cells() ?? this.#select();
  }

  /** Whether no upsert, RETURNING, trigger or generated column could depend on the JSON subtype of a row's value. */
  get keepsSubtypes(): boolean {
    const { change, program } = this.#context;
    const { rows } = change.write;
    if (!program.readsSubtypes || rows === undefined || resultLacksSubtypes(rows)) return true;
    const { head, tail } = this.frame();
    const sql = `${head.sql} VALUES (${placeholders(this.columns.length)}) ${tail.sql}`;
    return Program.attempt(program.schema, sql, { foreignKeys: program.foreignKeys })?.readsSubtypes === false;
  }

  /** Returns the rows if they follow from the parameters alone, without a shard or the clock. */
  known(params: readonly Value[]): ExactValue[][] | undefined {
    if (this.#source instanceof ReadPlan || this.#datedKey !== undefined) return undefined;
    return this.#complete(valuesOf(this.#source, params));
  }

  async read(access: ShardAccess, params: readonly Value[]): Promise<ExactValue[][]> {
    const source = this.#source;
    const rows =
      source instanceof ReadPlan ? await source.run(access, params, inMemory(true)) : valuesOf(source, params);
    const datedKey = this.#datedKey;
    if (datedKey === undefined) return this.#complete(rows);
    return ScratchDatabase.use(access, (scratch) => {
      scratch.provide(this.#analysis.schema.functions);
      const key = scratch.prepare(datedKey);
      return rows.map((row) => row.concat(...key.rows([], true)));
    });
  }

  /** Whether `pages` can read the rows. */
  get isPageable(): boolean {
    return this.#source instanceof ReadPlan && this.#datedKey === undefined;
  }

  /** Reads any number of rows into a temporary file, and only then yields them, a page at a time. */
  async *pages(access: ShardAccess, params: readonly Value[]): AsyncGenerator<ExactValue[][]> {
    invariant(this.#source instanceof ReadPlan, 'only the rows of a SELECT come in pages');
    const cursor = new Cursor(true);
    try {
      const finish = await this.#source.run(access, params, cursor);
      for (const page of finish().pages()) yield this.#complete(page);
    } finally {
      cursor.close();
    }
  }

  explain(params: readonly Value[]): PlanStep[] {
    return this.#source instanceof ReadPlan ? this.#source.explain(params) : [];
  }

  /** The statement's text before and after its rows. */
  frame(replace?: Replace): { head: Template; tail: Template } {
    const { sql, renderer } = this.#analysis.statement;
    const node = this.#node;
    const { objName, alias } = node.tblName;
    const verb = node.orConflict ? `INSERT OR ${node.orConflict.toUpperCase()}` : 'INSERT';
    const target = `${quoteName(objName.text)}${alias ? ` AS ${quoteName(alias.text)}` : ''}`;
    const insert = `${verb} INTO ${target} (${namesOf(this.columns).map(quoteName)})`;
    const start =
      node.body.type === 'SelectInsertBody'
        ? rangeOf(node.body.select).end
        : tokensOf(sql).find(({ type }) => type === tokenType('RETURNING'))?.span.offset;
    const tail = renderer.text(sql, node, replace, { start: start ?? sql.length, end: sql.length });
    return {
      head: new Template(renderer.within(sql, node.with ? [node.with] : [], insert, replace)),
      tail: new Template(tail),
    };
  }

  #complete(rows: ExactValue[][]): ExactValue[][] {
    for (const { column, evaluate, varies } of this.#defaults) {
      const once = evaluate([]);
      for (const row of rows) {
        const value = varies ? evaluate([]) : once;
        if (value === undefined)
          throw new SprintError('SQLITE_ERROR', `The default of ${column.name} cannot be evaluated.`);
        row.push(value);
      }
    }
    return rows;
  }

  #cells(): Cell[][] | undefined {
    const { body } = this.#node;
    if (body.type === 'DefaultValuesInsertBody') return [[]];
    const { select, compounds } = body.select;
    if (select.type !== 'SelectValues' || compounds) return undefined;
    const { sql, renderer } = this.#analysis.statement;
    const rows = select.values.map(({ values }) =>
      values.map((expr) => {
        if (realParameterIn(expr, renderer) !== undefined) return evaluator({ expr, sql }, renderer);
        const value = literalValue(expr);
        return value === undefined ? parameterIn(expr, renderer) : { value };
      }),
    );
    return rows.some((cells) => cells.includes(undefined)) ? undefined : (rows as Cell[][]);
  }

  #select(): ReadPlan {
    const { schema, statement } = this.#analysis;
    const { sql, renderer } = statement;
    const { body, with: clause } = this.#node;
    const select = body.type === 'SelectInsertBody' ? renderer.text(sql, body.select) : '';
    return ReadPlan.ofPart(schema, this.#context.enabled, renderer.within(sql, clause ? [clause] : [], select));
  }
}

function valuesOf(rows: readonly Cell[][], params: readonly Value[]): ExactValue[][] {
  const read = (cell: Cell): ExactValue => {
    if (typeof cell === 'number') return toExact(params[cell] ?? null);
    return typeof cell === 'function' ? (cell(params) ?? null) : cell.value;
  };
  return rows.map((cells) => cells.map(read));
}
