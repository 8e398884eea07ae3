// Imports a CSV in two passes. The first checks the shape of the rows and profiles each column. The second writes the
// rows.

import { join } from 'node:path';
import { type Job, lineError, quoted, type Summary } from '../../../../backup/job.js';
import type { Database } from '../../../../client/database.js';
import { SprintError } from '../../../../runtime/sprint-error.js';
import type { Catalog } from '../../../../sql/catalog/catalog.js';
import { affinityOf } from '../../../../sql/catalog/table.js';
import { fold, quoteName } from '../../../../sql/names.js';
import type { ExactValue } from '../../../../sql/values.js';
import { bytesOf } from '../../../../sqlite/limits.js';
import { counted } from '../../../harness/figures.js';
import { type Contents, isFull } from '../../contents.js';
import { type LoadOptions, load } from '../load.js';
import type { TextFile } from '../text-file.js';
import { ColumnWarnings } from './column-warnings.js';
import { ColumnProfile, cellValue, type TargetColumn } from './columns.js';
import { decimalMarkOf, type ProfiledColumn } from './decimal-mark.js';
import { insertRows, type NumberedRows } from './insert-rows.js';
import { type CsvLayout, type CsvOptions, detectLayout, matchColumn } from './layout.js';
import type { DecimalMark } from './numbers.js';
import { RecordFile } from './record-file.js';
import { MalformedCsv } from './records.js';
import { rowsOf } from './rows.js';
import { uniqueNames } from './unique-names.js';

/** A row of `PRAGMA table_xinfo`. */
interface DeclaredColumn {
  readonly name: string;
  readonly type: string;
  readonly notnull: number;
  readonly hidden: number;
}

/** A column of the file that goes into the table. */
interface Field extends ProfiledColumn {
  readonly position: number;
  readonly declared?: DeclaredColumn;
}

interface FileProfile {
  readonly recordFile: RecordFile;
  readonly profiles: readonly ColumnProfile[];
  readonly warnings: readonly ColumnWarnings[];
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
  const declared = (await database.query<DeclaredColumn>(`PRAGMA table_xinfo(${quoteName(table)})`)).rows;
  const exists = declared.length > 0;
  const names = exists ? declared.map(({ name }) => name) : undefined;
  const layout = await detectLayout(file, names, options);
  const { profiles, warnings, recordFile, rows } = await profileFile(file, layout, folder, job, options);
  for (const { line, cells } of layout.titles) {
    job.note(`Line ${line} is above the header, and was left out: ${quoted(cells.join(layout.dialect.delimiter))}`);
  }
  const fields = exists ? matchFields(layout, profiles, declared, job, options) : nameFields(layout, profiles, job);
  const targets = fields.map((field) => ({
    ...targetOf(field, options.decimal ?? decimalMarkOf(field, fields, layout.dialect.delimiter, job), job),
    position: field.position,
  }));
  for (const target of targets) warnings[target.position]?.note(target, recordFile, job);
  const columns = targets.map(({ name }) => name);

  async function* batches(): AsyncGenerator<NumberedRows, void> {
    let batch: { rows: ExactValue[][]; lines: number[] } = { rows: [], lines: [] };
    let bytes = 0;
    for (const records of recordFile) {
      for (const { line, cells, inQuotes } of records) {
        const isText = layout.quotesAll ? undefined : inQuotes;
        const row = targets.map((target) =>
          cellValue(cells[target.position] ?? '', isText?.[target.position] ?? false, line, target),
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

async function profileFile(
  file: TextFile,
  layout: CsvLayout,
  folder: string,
  job: Job,
  options: CsvOptions,
): Promise<FileProfile> {
  const recordFile = new RecordFile(join(folder, 'records'));
  const profiles = layout.header.cells.map(() => new ColumnProfile());
  const warnings = profiles.map(() => new ColumnWarnings());
  const blank = { rows: 0, firstLine: 0 };
  const onBlank = (line: number): void => {
    blank.rows++;
    blank.firstLine ||= line;
  };
  let rows = 0;
  try {
    for await (const records of rowsOf(file, layout, options.lastLine, onBlank)) {
      for (const [position, profile] of profiles.entries()) {
        for (const { line, cells } of records) {
          profile.add(cells[position] ?? '', line);
          warnings[position]?.add(cells[position] ?? '', line);
        }
      }
      recordFile.add(records);
      rows += records.length;
      job.progress(`Checking: ${counted(rows, 'row')} so far`);
    }
  } catch (error) {
    if (!(error instanceof MalformedCsv && error.strayQuote)) throw error;
    job.note(`Line ${error.line} has a quote inside a field. Such quotes are kept as text.`);
    return profileFile(file, { ...layout, dialect: { ...layout.dialect, quotes: 'stray' } }, folder, job, options);
  }
  if (blank.rows > 0) job.note(`Left out: ${counted(blank.rows, 'blank row')}, the first on line ${blank.firstLine}.`);
  return { recordFile, profiles, warnings, rows };
}

/** Names the columns of a new table after the cells of the header. */
function nameFields({ header }: CsvLayout, profiles: readonly ColumnProfile[], job: Job): Field[] {
  const cells = profiles.map(
    ({ values }, position) => header.cells[position] || (values > 0 ? `column${position + 1}` : ''),
  );
  const names = uniqueNames(cells);
  const fields = profiles.flatMap((profile, position) => {
    const [cell = '', name = ''] = [cells[position], names[position]];
    if (name !== cell) noteRenamed(cell, name, position, job);
    return name === '' ? [] : { position, name, profile };
  });
  return distinct(fields, header.line);
}

function noteRenamed(cell: string, name: string, position: number, job: Job): void {
  job.note(`The header repeats ${quoted(cell)}, so field ${position + 1} goes into the column ${name}.`);
}

function matchFields(
  { header }: CsvLayout,
  profiles: readonly ColumnProfile[],
  declared: readonly DeclaredColumn[],
  job: Job,
  { headerLine, skipUnknown }: CsvOptions,
): Field[] {
  const names = declared.map(({ name }) => name);
  const writable = declared.filter(({ hidden }) => hidden === 0);
  // A full-text table declares no types, but its columns hold text. It is recognized by its hidden column "rank".
  const isFullText = declared.some(({ name, hidden }) => name === 'rank' && hidden === 1);
  const cells = uniqueNames(header.cells);
  const fields = profiles.flatMap((profile, position): Field | [] => {
    const [written = '', cell = ''] = [header.cells[position], cells[position]];
    const name = headerLine === 0 ? writable[position]?.name : matchColumn(cell, names);
    const column = declared.find((one) => one.name === name);
    if (column?.hidden === 0) {
      if (cell !== written) noteRenamed(written, column.name, position, job);
      return { position, name: column.name, profile, declared: column, type: isFullText ? 'TEXT' : typeOf(column) };
    }
    if (cell === '' && profile.values === 0) return [];
    const repeat = cell === written ? '' : ` (repeated in field ${position + 1})`;
    const label = cell === '' ? `field ${position + 1}` : quoted(written) + repeat;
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

/** Returns undefined if the column declares no type, so that its values decide. */
function typeOf(declared: DeclaredColumn): TargetColumn['type'] | undefined {
  if (/^(any)?$/i.test(declared.type)) return undefined;
  const affinity = affinityOf(declared.type);
  if (affinity !== 'NUMERIC') return affinity;
  return /^(bool|dec|num|money)/i.test(declared.type) ? 'INTEGER' : 'ANY';
}

function targetOf({ name, profile, declared, type: declaredType }: Field, mark: DecimalMark, job: Job): TargetColumn {
  const { type, because } = declaredType ? { type: declaredType, because: undefined } : profile.infer(mark);
  if (because) job.note(`The column ${name} is kept as text, since line ${because.line} has ${quoted(because.text)}.`);
  return { name, type, mark, notNull: declared?.notnull === 1 };
}
