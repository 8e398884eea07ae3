// Works out what a statement can do from its compiled program, as EXPLAIN lists it. The program shows every table that
// the statement reaches, through views, triggers and foreign keys too.

import type { Database } from 'better-sqlite3';
import { SprintError } from '../../../runtime/sprint-error.js';
import { POSTPONE } from '../../../sql/analysis/virtual-steps.js';
import { refuseUnfinished, unfinishedLoadIn } from '../../../sql/catalog/unfinished-load.js';
import { fold, quoteName } from '../../../sql/names.js';
import { RESERVED, SqlText } from '../../../sql/syntax/sql-text.js';
import { handleOf, PURE_MODULES, SCHEMA_PAGE } from '../../../sqlite/bytecode.js';
import { noTemporarySchema, unsupported } from '../../../sqlite/errors.js';
import type { Instruction } from '../../../sqlite/sqlite-statement.js';
import { SEQUENCES, type ShardSchema, STATISTICS } from '../schema/schema.js';
import { areAffected, type SpanningConstraints, spanningConstraintsOf } from '../schema/spanning-constraints.js';
import type { StoredTable } from '../schema/table.js';
import type { Footprint } from './footprint.js';

export interface StatementEffects {
  readonly footprint: Footprint;
  readonly written: readonly StoredTable[];
  /** The shadow tables of the virtual tables that the statement writes. */
  readonly shadows: readonly StoredTable[];
  /** The positions of the columns that the statement sets. Undefined if it needs indirect capture. */
  readonly directColumns: readonly number[] | undefined;
  /** The written tables that have constraints which span shards, unless the statement cannot affect those. */
  readonly spanning: ReadonlyMap<StoredTable, SpanningConstraints> | undefined;
  readonly mayReplace: boolean;
  /** The tables from which REPLACE might delete a row that capture did not foresee. Their rows are counted. */
  readonly recounted: readonly StoredTable[];
  /** The tables whose rows of sqlite_sequence the statement can change. An empty list means all, and undefined none. */
  readonly sequences: readonly string[] | undefined;
  /** Whether the statement writes a table itself, and not through a view's triggers. */
  readonly countsChanges: boolean;
  /** The table that the statement writes itself, if that table is neither partitioned nor replicated. */
  readonly singleTarget: string | undefined;
  readonly inserts: boolean;
  readonly insertsRowids: boolean;
  /** Whether a trigger may record a step for shard 0. */
  readonly postpones: boolean;
  readonly readsLastRowid: boolean;
  readonly mayDefer: boolean;
  /** Whether the statement may report the text of defaults, through the pragma `table_info` or `table_xinfo`. */
  readonly showsDefaults: boolean;
}

/** A flag of the Insert instruction. */
const SETS_LAST_ROWID = 0x20;

export function effectsOf(
  sqlite: Database,
  schema: ShardSchema,
  text: SqlText,
  program: readonly Instruction[],
  foreignKeys: boolean,
): StatementEffects {
  const seen = scan(schema, program);
  refuseUnfinishedTables(sqlite, schema, seen);
  // DROP TABLE removes its table's statistics, and does so again when it is replayed.
  if (seen.writes.delete(STATISTICS) && text.word(0) !== 'DROP') {
    throw unsupported(
      `Only ANALYZE writes ${STATISTICS}, since each shard has its own. DROP TABLE ${STATISTICS} clears it.`,
    );
  }
  const direct = seen.sequence && namesSequences(schema, text);
  const virtual = seen.virtualWrites.size > 0;
  const tables = [...seen.writes].flatMap((name) => schema.table(name) ?? []);
  const shadow = tables.find((table) => table.shadow);
  if (shadow) throw new SprintError('SQLITE_ERROR', `table ${shadow.name} may not be modified`);

  const virtualWrites = schema.virtualTables
    .map(({ name }) => name)
    .filter((name) => virtual && seen.virtualWrites.has(handleOf(sqlite, `main.${quoteName(name)}`)));
  const shadows = schema.rows
    .filter((row) => row.shadow && virtualWrites.some((name) => fold(row.name).startsWith(fold(`${name}_`))))
    .flatMap((row) => (row.type === 'table' ? (schema.table(row.name) ?? []) : []));
  const pure = seen.virtualReads.size === 0 ? [] : PURE_MODULES.map((name) => handleOf(sqlite, name));
  // What a virtual table or a pragma reads does not show in the program, so such a statement locks the whole shard.
  const opaque =
    virtual || text.word(0) === 'PRAGMA' || [...seen.virtualReads].some((handle) => !pure.includes(handle));

  const texts = [text, ...tables.map((table) => table.text)];
  const nested = seen.nested || (tables.length > 0 && seen.target === undefined);
  const mayReplace = nested || texts.some(replaces);
  const keepsOrDropsMore = texts.some(({ words }) => words.includes('FAIL') || words.includes('ROLLBACK'));
  const [table] = tables;
  const columns = table && assignedNames(text).map((name) => table.positionOf(name));
  const isPlain = !mayReplace && !keepsOrDropsMore && !virtual && !columns?.some((at) => table?.interdependent.has(at));
  const inserts = text.word(text.find(0, (word) => word === 'INTO')) === 'INTO';
  const spanning = new Map(
    tables.flatMap((each) => {
      const constraints = spanningConstraintsOf(schema.parsed, each, foreignKeys);
      return constraints && (!isPlain || areAffected(constraints, inserts, columns ?? [])) ? [[each, constraints]] : [];
    }),
  );
  // The statement's own shard is searched for a parent first.
  const probes = [...spanning.values()]
    .flatMap(({ toParents }) => toParents.map(({ parentTable }) => parentTable.name))
    .filter((name) => !seen.reads.has(name) && !seen.writes.has(name));
  for (const name of probes) seen.reads.add(name);
  // An INSERT that fails on any conflict has only the obligations of its new rows, which direct capture sees.
  const onlyAdds = inserts && !texts.some(({ words }) => words.includes('CONFLICT') || words.includes('IGNORE'));
  const isDirect = isPlain && (spanning.size === 0 || onlyAdds);
  const counted = tables.filter((each) => each.logsSequence);
  const target = seen.target === undefined ? undefined : schema.table(seen.target);
  const virtualTarget = seen.virtualWrites.has(seen.target ?? '') ? virtualWrites[0] : undefined;
  return {
    footprint: {
      reads: [...seen.reads].filter((name) => !seen.writes.has(name)),
      writes: [...seen.writes, ...virtualWrites],
      probes,
      exclusive: opaque || direct || seen.deferred,
      spans: spanning.size > 0 || seen.postpones,
      simple: isDirect && spanning.size === 0 && new Set([...seen.reads, ...seen.writes]).size === 1,
    },
    written: tables,
    shadows,
    directColumns: isDirect ? (columns ?? []) : undefined,
    spanning: spanning.size > 0 ? spanning : undefined,
    mayReplace,
    recounted: mayReplace ? unforeseeable(schema, tables, texts) : [],
    sequences: direct ? [] : counted.length > 0 ? counted.map(({ name }) => name) : undefined,
    countsChanges: seen.target !== undefined,
    singleTarget: target?.placement === 'single' ? target.name : virtualTarget,
    inserts,
    insertsRowids: inserts && seen.target !== undefined && target?.rowid !== 'none',
    postpones: seen.postpones,
    readsLastRowid: seen.lastRowid,
    mayDefer: seen.deferred,
    showsDefaults: opaque && [text, ...schema.rows.filter(({ rootPage }) => rootPage === 0)].some(namesTableInfo),
  };
}

function scan(schema: ShardSchema, program: readonly Instruction[]) {
  const seen = {
    reads: new Set<string>(),
    writes: new Set<string>(),
    virtualReads: new Set<string>(),
    virtualWrites: new Set<string>(),
    /** The table that the statement's own program writes. */
    target: undefined as string | undefined,
    nested: false,
    sequence: false,
    deferred: false,
    lastRowid: false,
    postpones: false,
  };
  let programs = 0;
  let inserts = false;
  const open = (rootPage: number, database: number, tables: Set<string>): void => {
    if (rootPage === SCHEMA_PAGE && tables === seen.reads) return;
    if (database !== 0) throw noTemporarySchema();
    const name = schema.ownerOf(rootPage);
    if (name === SEQUENCES) seen.sequence = true;
    else if (name !== undefined) tables.add(name);
    if (tables === seen.writes && programs === 1 && (seen.target ?? SEQUENCES) === SEQUENCES) seen.target = name;
  };
  for (const [, opcode, p1, p2, p3, p4, p5] of program) {
    if (opcode === 'OpenRead' || opcode === 'ReopenIdx') open(p2, p3, seen.reads);
    else if (opcode === 'OpenWrite') open(p2, p3, seen.writes);
    else if (opcode === 'Clear') open(p1, p2, seen.writes);
    else if (opcode === 'VOpen') seen.virtualReads.add(p4);
    else if (opcode === 'FkCounter') seen.deferred ||= p1 !== 0;
    else if (opcode === 'Insert') inserts ||= (p5 & SETS_LAST_ROWID) !== 0;
    else if (opcode === 'VUpdate') {
      inserts = true;
      seen.virtualWrites.add(p4);
      if (programs === 1) seen.target = p4;
    } else if (opcode === 'Init') {
      programs += 1;
      seen.nested ||= programs > 1 && !p4?.startsWith(`-- TRIGGER ${RESERVED}`);
    } else if (opcode === 'Function' || opcode === 'PureFunc') {
      seen.postpones ||= p4.startsWith(`${POSTPONE}(`);
      seen.lastRowid ||= p4.startsWith('last_insert_rowid(');
      if (programs > 1) checkCallInTrigger(p4, inserts);
    }
  }
  return seen;
}

/**
 * Refuses a statement on a table that an import has not finished. The import itself sends row images, not statements.
 */
function refuseUnfinishedTables(sqlite: Database, schema: ShardSchema, seen: ReturnType<typeof scan>): void {
  const load = unfinishedLoadIn(schema.catalog);
  if (load === undefined) return;
  const tables = [...seen.reads, ...seen.writes];
  for (const table of tables) refuseUnfinished(load, table);
  const shadows = tables.filter((table) => schema.table(table)?.shadow);
  for (const { name } of schema.virtualTables) {
    const handle = handleOf(sqlite, `main.${quoteName(name)}`);
    const throughShadow = shadows.some((shadow) => fold(shadow).startsWith(fold(`${name}_`)));
    if (throughShadow || seen.virtualReads.has(handle) || seen.virtualWrites.has(handle)) refuseUnfinished(load, name);
  }
}

/**
 * Refuses calls that a shard cannot answer. It knows neither how many rows each step of a trigger changed, nor what the
 * client has last inserted on other shards.
 */
function checkCallInTrigger(call: string, followsInsert: boolean): void {
  if (/^(total_)?changes\(/.test(call)) {
    throw unsupported('A trigger cannot call changes() or total_changes(). Use an upsert, or test with EXISTS.');
  }
  if (call.startsWith('last_insert_rowid(') && !followsInsert) {
    throw unsupported('A trigger can call last_insert_rowid() only after an INSERT. Pass the id in a column.');
  }
}

/**
 * Whether the statement may use sqlite_sequence by name. The program does not tell, since AUTOINCREMENT opens that
 * table too, under the lock of the table that it counts for.
 */
function namesSequences(schema: ShardSchema, text: SqlText): boolean {
  const inObjects = schema.rows.some(
    ({ type, sql }) => ['view', 'trigger'].includes(type) && /sqlite_sequence/i.test(sql ?? ''),
  );
  return inObjects || text.mentions(SEQUENCES);
}

function unforeseeable(schema: ShardSchema, tables: readonly StoredTable[], texts: readonly SqlText[]): StoredTable[] {
  const triggers = schema.rows
    .filter(({ type }) => type === 'trigger')
    .map(({ table, sql }) => ({ table: schema.table(table), text: new SqlText(sql ?? '') }))
    .filter(({ table }) => table === undefined || tables.includes(table));
  if (![...texts, ...triggers.map(({ text }) => text)].some(replaces)) return [];
  const precedesUpdate = ({ words }: SqlText): boolean => {
    const head = words.slice(0, words.indexOf('ON'));
    return head.includes('UPDATE') && head[head.indexOf('UPDATE') - 1] !== 'AFTER';
  };
  return tables.filter(
    (table) => table.computesUniqueValues || triggers.some((each) => each.table === table && precedesUpdate(each.text)),
  );
}

function namesTableInfo({ sql }: { readonly sql: string | null }): boolean {
  return /table_x?info/i.test(sql ?? '');
}

function replaces(text: SqlText): boolean {
  return text.words.some((word, index) => word === 'REPLACE' && text.word(index + 1) !== '(');
}

/** The names to the left of "=" in every SET clause. */
function assignedNames(text: SqlText): string[] {
  const names: string[] = [];
  const endsClause = (word: string, index: number): boolean =>
    ['WHERE', 'RETURNING', 'ORDER', 'LIMIT', 'ON'].includes(word) ||
    (word === 'FROM' && text.word(index - 1) !== 'DISTINCT');
  for (let set = text.words.indexOf('SET'); set >= 0; set = text.words.indexOf('SET', set + 1)) {
    let at = set;
    do {
      const targets = text.word(at + 1) === '(' ? text.items(at + 1).map(([start]) => start) : [at + 1];
      names.push(...targets.map((index) => text.name(index)));
      at = text.find(at + 1, (word, index) => word === ',' || endsClause(word, index));
    } while (text.word(at) === ',');
  }
  return names;
}
