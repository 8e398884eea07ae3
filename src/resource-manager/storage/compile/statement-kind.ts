// Classifies a client's statement before SQLite sees it, since a pragma acts as soon as it is compiled. A statement is
// refused unless it is known to touch neither the host's files nor the settings of the shared connection.

import { SprintError } from '../../../runtime/sprint-error.js';
import { unmarked } from '../../../sql/catalog/temporary.js';
import { fold, quoteString } from '../../../sql/names.js';
import { objectNamesIn } from '../../../sql/syntax/object-names.js';
import { parseStatement } from '../../../sql/syntax/parse.js';
import { RESERVED, SqlText } from '../../../sql/syntax/sql-text.js';
import { secondStatementError, syntaxError } from '../../../sql/syntax/tokens.js';
import { unsupported } from '../../../sqlite/errors.js';
import { STATISTICS } from '../schema/schema.js';

export type ClassifiedStatement =
  /** A statement that reads or writes rows, or a pragma that only reads. */
  | { readonly kind: 'data'; readonly text: SqlText }
  | { readonly kind: 'schema'; readonly text: SqlText }
  /** A pragma that sets a number in the database's header. */
  | { readonly kind: 'header'; readonly sql: string }
  /** ANALYZE, or a DROP of the table that it fills. */
  | { readonly kind: 'statistics'; readonly sql: string }
  | { readonly kind: 'deferForeignKeys' | 'nothing' };

const words = (text: string): Set<string> => new Set(text.trim().split(/\s+/));

export const DATA_VERBS = words('SELECT VALUES WITH INSERT REPLACE UPDATE DELETE');
const MODULES = words('fts5 fts5vocab rtree rtree_i32');

const DESCRIPTIONS = words('table_info table_xinfo table_list index_list index_info index_xinfo foreign_key_list');
/** Pragmas that only report, with or without an argument. */
const REPORTS = words(`${[...DESCRIPTIONS].join(' ')} foreign_key_check integrity_check quick_check collation_list
  function_list module_list pragma_list compile_options database_list`);
const HEADER = words('user_version application_id');
/** Pragmas that tune files, locks and caches. They can be read, and setting them changes nothing. */
const TUNING = words(`journal_mode synchronous busy_timeout cache_size cache_spill temp_store mmap_size page_size
  auto_vacuum locking_mode wal_autocheckpoint journal_size_limit secure_delete trusted_schema analysis_limit
  threads automatic_index cell_size_check fullfsync checkpoint_fullfsync soft_heap_limit encoding`);
const CHORES = words('optimize wal_checkpoint shrink_memory incremental_vacuum');
/** Pragmas that would change answers for every client. They can be read, and turned off, as they already are. */
const ALWAYS_OFF = words(`recursive_triggers legacy_alter_table case_sensitive_like ignore_check_constraints
  writable_schema query_only reverse_unordered_selects read_uncommitted count_changes defer_foreign_keys`);
const READ_ONLY = words('page_count freelist_count schema_version data_version max_page_count foreign_keys');
const OFF = words('0 off false no reset');

const NOTHING: ClassifiedStatement = { kind: 'nothing' };

export function classify(sql: string): ClassifiedStatement {
  const text = new SqlText(sql);
  const first = text.words.findIndex((word) => word !== ';');
  if (first < 0) return NOTHING;
  if (first > 0) return classify(sql.slice(text.tokens[first]?.span.offset));
  checkNames(text);

  const verb = text.word(0);
  if (DATA_VERBS.has(verb)) return { kind: 'data', text };
  switch (verb) {
    case 'EXPLAIN':
      if (DATA_VERBS.has(text.word(text.word(1) === 'QUERY' ? 3 : 1))) return { kind: 'data', text };
      throw unsupported('EXPLAIN works on SELECT, INSERT, UPDATE and DELETE only.');
    case 'CREATE':
    case 'ALTER':
    case 'DROP':
      return classifySchemaChange(text);
    case 'PRAGMA':
      return classifyPragma(alone(text));
    case 'ANALYZE':
      return { kind: 'statistics', sql: alone(text).sql };
    case 'VACUUM':
    case 'REINDEX':
      if (!alone(text).words.includes('INTO')) return NOTHING;
      throw unsupported("VACUUM INTO would write a file on the shard's host. Use sprintdb export.");
    case 'ATTACH':
    case 'DETACH':
      throw unsupported(`${verb} would reach files on the shard's host. Use sprintdb import to bring in a file.`);
    case 'BEGIN':
    case 'COMMIT':
    case 'END':
    case 'ROLLBACK':
    case 'SAVEPOINT':
    case 'RELEASE':
      throw new SprintError('MISUSE', `${verb} cannot run here. Use db.transaction or db.begin.`);
    default:
      throw syntaxError(text.tokens[0]);
  }
}

function alone(text: SqlText): SqlText {
  const end = text.words.indexOf(';');
  if (end >= 0 && text.words.slice(end).some((word) => word !== ';')) throw secondStatementError();
  return text;
}

function checkNames(text: SqlText): void {
  if (!/_sprintdb_|pragma_optimize/i.test(text.sql)) return;
  text.words.forEach((word, index) => {
    const name = text.name(index);
    if (name.startsWith(RESERVED) && !word.startsWith("'")) throw reservedName();
    // Reading this table would run ANALYZE.
    if (name === 'pragma_optimize') throw unsupported('pragma_optimize is not available. Use PRAGMA optimize.');
  });
  // SQLite takes a string for a name where only a name can stand.
  const names = text.word(0) === 'PRAGMA' ? [] : objectNamesIn(parseStatement(text.sql, text.tokens));
  if (names.some(({ objName }) => fold(objName.text).startsWith(RESERVED))) throw reservedName();
}

function reservedName(): SprintError {
  return unsupported(`Names that start with ${RESERVED} are SprintDB's own. Choose another name.`);
}

function classifySchemaChange(text: SqlText): ClassifiedStatement {
  // Strings are checked too: in a schema change a string can be a name, and a virtual table's option can name a
  // function.
  if (/_sprintdb_|pragma_optimize/i.test(unmarked(text))) throw reservedName();
  if (text.word(1) === 'VIRTUAL' && text.words.includes('USING')) {
    const module = text.name(text.words.indexOf('USING') + 1);
    if (!MODULES.has(module)) {
      throw unsupported(`The module ${module} is not available. These are: ${[...MODULES].join(', ')}.`);
    }
  }
  const dropped = text.word(0) === 'DROP' && text.word(1) === 'TABLE' && text.name(text.find(0, () => false) - 1);
  return dropped === STATISTICS ? { kind: 'statistics', sql: text.sql } : { kind: 'schema', text };
}

function classifyPragma(text: SqlText): ClassifiedStatement {
  const qualified = text.word(2) === '.';
  const at = qualified ? 3 : 1;
  const name = text.name(at);
  const schema = qualified ? text.name(1) : 'main';
  if (schema !== 'main' && !(schema === 'temp' && DESCRIPTIONS.has(name))) {
    throw unsupported(`PRAGMA ${name} can name only the schema main.`);
  }
  const value = text.word(at + 1) === ';' ? undefined : text.name(at + 2);
  const read = (sql: string): ClassifiedStatement => ({ kind: 'data', text: new SqlText(sql) });

  if (name === 'table_list') {
    const argument = value === undefined ? '' : `(${quoteString(value)})`;
    return read(`SELECT * FROM pragma_table_list${argument}${qualified ? ` WHERE schema = '${schema}'` : ''}`);
  }
  if (REPORTS.has(name)) return { kind: 'data', text };
  if (CHORES.has(name)) return NOTHING;
  if (value === undefined) {
    if ([HEADER, TUNING, ALWAYS_OFF, READ_ONLY].some((set) => set.has(name))) return read(`PRAGMA ${name}`);
  } else {
    if (HEADER.has(name)) return { kind: 'header', sql: text.sql };
    if (name === 'journal_mode') return read('PRAGMA journal_mode');
    if (TUNING.has(name) || (ALWAYS_OFF.has(name) && OFF.has(value))) return NOTHING;
    if (name === 'defer_foreign_keys') return OFF.has(value) ? NOTHING : { kind: 'deferForeignKeys' };
  }
  throw unsupported(`PRAGMA ${name} would act on a connection that all clients share. Leave it out.`);
}
