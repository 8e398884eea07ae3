// Imports a CSV in two readings. The first checks its shape and learns what its columns hold; the second writes.

import { join } from 'node:path';
import type { Database } from '../../../client/database.js';
import { SprintError } from '../../../runtime/sprint-error.js';
import type { Catalog } from '../../../sql/catalog/catalog.js';
import { affinityOf } from '../../../sql/catalog/table.js';
import { fold, quoteName } from '../../../sql/names.js';
import type { ExactValue } from '../../../sql/values.js';
import { bytesOf } from '../../../sqlite/limits.js';
import { counted, type Job, lineError, quoted, type Summary } from '../job.js';
import { type Contents, isFull, type LoadOptions, load } from '../load.js';
import type { TextFile } from '../text-file.js';
import { Cautions } from './cautions.js';
import { cellValue, Survey, type Target } from './columns.js';
import { insertRows, type NumberedRows } from './insert-rows.js';
import { type CsvOptions, type Layout, layoutOf, matchColumn } from './layout.js';
import { markOf, type SurveyedColumn } from './marks.js';
import { numbered } from './names.js';
import type { DecimalMark } from './numbers.js';
import { MalformedCsv } from './records.js';
import { rowsOf } from './rows.js';
import { Spool } from './spool.js';

/** A row of `PRAGMA table_xinfo`. */
interface Declared {
  readonly name: string;
  readonly type: string;
  readonly notnull: number;
  readonly hidden: number;
}

/** A column of the file that goes into the table. */
interface Field extends SurveyedColumn {
  readonly place: number;
  readonly declared?: Declared;
}

interface Surveyed {
  readonly spool: Spool;
  readonly surveys: readonly Survey[];
  readonly cautions: readonly Cautions[];
  readonly rows: number;
}

/** `folder` is for temporary files. */
export async function importCsv(
  database: Database,
  catalog: Catalog,
  { file, table, folder }: { file: TextFile; table: string; folder: string },
  job: Job,
  options: CsvOptions & LoadOptions,
): Promise<Summary> {
  const declared = (await database.query<Declared>(`PRAGMA table_xinfo(${quoteName(table)})`)).rows;
  const exists = declared.length > 0;
  const names = exists ? declared.map(({ name }) => name) : undefined;
  const layout = await layoutOf(file, names, options);
  const { surveys, cautions, spool, rows } = await survey(file, layout, folder, job, options);
  for (const { line, cells } of layout.titles) {
    job.note(`Line ${line} is above the header, and was left out: ${quoted(cells.join(layout.dialect.delimiter))}`);
  }
  const fields = exists ? matchFields(layout, surveys, declared, job, options) : nameFields(layout, surveys, job);
  const targets = fields.map((field) => ({
    ...targetOf(field, options.decimal ?? markOf(field, fields, layout.dialect.delimiter, job), job),
    place: field.place,
  }));
  for (const target of targets) cautions[target.place]?.note(target, spool, job);
  const columns = targets.map(({ name }) => name);

  async function* batches(): AsyncGenerator<NumberedRows, void> {
    let batch: { rows: ExactValue[][]; lines: number[] } = { rows: [], lines: [] };
    let bytes = 0;
    for (const records of spool) {
      for (const { line, cells, inQuotes } of records) {
        const isText = layout.quotesAll ? undefined : inQuotes;
        const row = targets.map((target) =>
          cellValue(cells[target.place] ?? '', isText?.[target.place] ?? false, line, target),
        );
        batch.rows.push(row);
        bytes += bytesOf(row);
        if (!isFull(batch.lines.push(line), bytes)) continue;
        yield batch;
        batch = { rows: [], lines: [] };
        bytes = 0;
      }
    }
    if (batch.rows.length > 0) yield batch;
  }

  if (exists) return { tables: 1, rows: await insertRows(database, catalog, { table, columns, batches }, job) };
  const sql = `CREATE TABLE ${quoteName(table)} (${targets.map(({ name, type }) => `${quoteName(name)} ${type}`).join(', ')})`;
  const contents: Contents = {
    objects: [{ type: 'table', name: table, table, sql }],
    placements: [],
    header: [],
    sequences: [],
    async *batches() {
      for await (const batch of batches()) yield { table, columns, rows: batch.rows };
    },
  };
  await load(database, contents, job, options);
  job.note(`The table is new: ${sql}`);
  return { tables: 1, rows };
}

async function survey(
  file: TextFile,
  layout: Layout,
  folder: string,
  job: Job,
  options: CsvOptions,
): Promise<Surveyed> {
  const spool = new Spool(join(folder, 'records'));
  const surveys = layout.header.cells.map(() => new Survey());
  const cautions = surveys.map(() => new Cautions());
  const blank = { rows: 0, firstLine: 0 };
  const onBlank = (line: number): void => {
    blank.rows++;
    blank.firstLine ||= line;
  };
  let rows = 0;
  try {
    for await (const records of rowsOf(file, layout, options.lastLine, onBlank)) {
      for (const [place, each] of surveys.entries()) {
        for (const { line, cells } of records) {
          each.see(cells[place] ?? '', line);
          cautions[place]?.see(cells[place] ?? '', line);
        }
      }
      spool.add(records);
      rows += records.length;
      job.progress(`Checking: ${counted(rows, 'row')} so far`);
    }
  } catch (error) {
    if (!(error instanceof MalformedCsv && error.strayQuote)) throw error;
    job.note(`Line ${error.line} has a quote inside a field. Such quotes are kept as text.`);
    return survey(file, { ...layout, dialect: { ...layout.dialect, quotes: 'stray' } }, folder, job, options);
  }
  if (blank.rows > 0) job.note(`Left out: ${counted(blank.rows, 'blank row')}, the first on line ${blank.firstLine}.`);
  return { spool, surveys, cautions, rows };
}

/** For a new table. */
function nameFields({ header }: Layout, surveys: readonly Survey[], job: Job): Field[] {
  const cells = surveys.map(({ values }, place) => header.cells[place] || (values > 0 ? `column${place + 1}` : ''));
  const names = numbered(cells);
  const fields = surveys.flatMap((each, place) => {
    const [cell = '', name = ''] = [cells[place], names[place]];
    if (name !== cell) noteRenamed(cell, name, place, job);
    return name === '' ? [] : { place, name, survey: each };
  });
  return distinct(fields, header.line);
}

function noteRenamed(cell: string, name: string, place: number, job: Job): void {
  job.note(`The header repeats ${quoted(cell)}, so field ${place + 1} goes into the column ${name}.`);
}

function matchFields(
  { header }: Layout,
  surveys: readonly Survey[],
  declared: readonly Declared[],
  job: Job,
  { headerLine, skipUnknown }: CsvOptions,
): Field[] {
  const names = declared.map(({ name }) => name);
  const writable = declared.filter(({ hidden }) => hidden === 0);
  // A full-text table declares no types, and shows by this column. All the others hold text.
  const isFullText = declared.some(({ name, hidden }) => name === 'rank' && hidden === 1);
  const cells = numbered(header.cells);
  const fields = surveys.flatMap((each, place): Field | [] => {
    const [written = '', cell = ''] = [header.cells[place], cells[place]];
    const name = headerLine === 0 ? writable[place]?.name : matchColumn(cell, names);
    const column = declared.find((one) => one.name === name);
    if (column?.hidden === 0) {
      if (cell !== written) noteRenamed(written, column.name, place, job);
      return { place, name: column.name, survey: each, declared: column, type: isFullText ? 'TEXT' : typeOf(column) };
    }
    if (cell === '' && each.values === 0) return [];
    const repeat = cell === written ? '' : ` (repeated in field ${place + 1})`;
    const label = cell === '' ? `field ${place + 1}` : quoted(written) + repeat;
    if (column === undefined && !skipUnknown) {
      throw lineError(
        header.line || 1,
        `the table has no column for ${label}. It has ${names.join(', ')}. Rename it, or add --skip-unknown.`,
      );
    }
    job.note(`The column ${label} was left out: ${column ? 'the table computes it' : 'the table has no such column'}.`);
    return [];
  });
  const absent = writable.filter((column) => !fields.some((field) => field.declared === column));
  if (absent.length > 0)
    job.note(`Not in the file, so left to their defaults: ${absent.map(({ name }) => name).join(', ')}.`);
  return distinct(fields, header.line);
}

function distinct(fields: Field[], line: number): Field[] {
  if (fields.length === 0) throw new SprintError('MISUSE', 'No column of the file goes into the table.');
  const seen = new Set<string>();
  for (const { name } of fields) {
    if (seen.has(fold(name))) throw lineError(line, `the header names the column ${quoted(name)} twice. Rename one.`);
    seen.add(fold(name));
  }
  return fields;
}

/** Undefined where the values decide. */
function typeOf(declared: Declared): Target['type'] | undefined {
  if (/^(any)?$/i.test(declared.type)) return undefined;
  const affinity = affinityOf(declared.type);
  if (affinity !== 'NUMERIC') return affinity;
  return /^(bool|dec|num|money)/i.test(declared.type) ? 'INTEGER' : 'ANY';
}

function targetOf({ name, survey: each, declared, type: declaredType }: Field, mark: DecimalMark, job: Job): Target {
  const { type, because } = declaredType ? { type: declaredType, because: undefined } : each.infer(mark);
  if (because) job.note(`The column ${name} is kept as text, since line ${because.line} has ${quoted(because.text)}.`);
  return { name, type, mark, notNull: declared?.notnull === 1 };
}
