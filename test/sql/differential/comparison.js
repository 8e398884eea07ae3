// Whether SprintDB's outcome of a statement is SQLite's, or one that SQL leaves open.
//
// SQL does not say which of two equal values stands for a group, or which row an UPDATE meets first. A difference
// is excused only if SQLite itself answers otherwise once its rows or indexes are shuffled.

import { inspect } from 'node:util';
import { SimulatedRandom } from '../../support/simulated-random.js';
import { dumpOf, Oracle, sameLines, shuffledCopy, valuesOf } from './oracle.js';
import { ROWIDS } from './schemas.js';

const SHUFFLES = 60;

export class Comparison {
  #schema;
  #before;
  #statement;
  #inTransaction;

  /** `before` is the snapshot that the statement met. */
  constructor(schema, before, statement, inTransaction) {
    this.#schema = schema;
    this.#before = before;
    this.#statement = statement;
    this.#inTransaction = inTransaction;
  }

  agree(ours, theirs) {
    const { open, ordered } = this.#statement;
    if (ours.rolledBack !== theirs.rolledBack) return false;
    if (ours.snapshot && !this.#schema.all.every((table) => this.#sameTable(table, ours.snapshot, theirs.snapshot)))
      return false;
    if (ours.error || theirs.error) {
      const failures = [ours.error, theirs.error].every((error) => /^SQLITE_(CONSTRAINT|MISMATCH)/.test(error));
      return ours.error === theirs.error || (open && failures);
    }
    const [ourRows, theirRows] = [ours, theirs].map(({ rows }) => (ordered ? linesOf(rows) : linesOf(rows).sort()));
    return (
      sameLines(ourRows, theirRows) &&
      ours.changes === theirs.changes &&
      sameLines(ours.columns, theirs.columns) &&
      this.#sameLastRowid(ours, theirs)
    );
  }

  isLeftOpen(ours, expected, oracle) {
    const [schema, before, statement] = [this.#schema, this.#before, this.#statement];
    if (statement.mustNotFail && ours.error && !expected.error) return false;
    // Inside a transaction, SQLite may keep the rows that came before a mismatch. To undo them is no mistake.
    if (ours.error?.startsWith('SQLITE_MISMATCH') && this.agree(ours, { ...expected, snapshot: before })) return true;
    // SQLite's count of violations can go wrong, and let an orphan in. To refuse that is no mistake.
    const wasCaught = statement.body !== undefined && String(ours.rows).includes('FOREIGN KEY');
    if (wasCaught || ours.error?.includes('FOREIGN KEY')) {
      const isOpen = this.#inTransaction || wasCaught;
      const orphans = oracle.load(before).forbiddenOrphans(isOpen);
      if (oracle.run(statement, isOpen, { countOrphans: true }).orphans > orphans) return true;
    }
    if (this.#tradesOrphans(ours, expected, oracle) || this.#tradesOrphans(expected, ours, oracle)) return true;
    if (this.#meetsOwnParent(ours, expected, oracle)) return true;
    // SQLite's search for a parent can convert a value that a DELETE then returns.
    if (statement.sql.startsWith('DELETE') && expected.rows?.length > 0) {
      const { rows } = oracle.load(before).answerWithoutForeignKeys(statement);
      if (rows && this.agree(ours, { ...expected, rows })) return true;
    }
    const random = new SimulatedRandom(statement.number, 'shuffle');
    for (let attempt = 1; attempt <= SHUFFLES; attempt++) {
      const copies = statement.reads && attempt % 4 !== 0;
      const shuffled = copies ? shuffledCopy(schema, before, random) : new Oracle(schema, random).load(before);
      const other = shuffled.run(statement, this.#inTransaction);
      shuffled.close();
      if (this.agree(ours, other) || !this.agree(other, expected)) return true;
    }
    return false;
  }

  /** SQLite only counts violations, so a write that mends an old orphan may get away with another. */
  #tradesOrphans({ snapshot }, refusal, oracle) {
    if (snapshot === undefined || !failedForeignKey(refusal)) return false;
    const { orphans } = oracle.load(this.#before);
    const left = oracle.load(snapshot).orphans;
    return left.length > 0 && left.length <= orphans.length && orphans.some((orphan) => !left.includes(orphan));
  }

  /**
   * SQLite refuses to write a row that is its own parent unless the values are exactly the same. Such a row is no
   * orphan, so either answer is right if it leaves no new orphan.
   */
  #meetsOwnParent(ours, expected, oracle) {
    if (ours.snapshot === undefined || ![ours, expected].some(failedForeignKey)) return false;
    const orphansIn = (snapshot) => oracle.load(snapshot).forbiddenOrphans(this.#inTransaction);
    if (orphansIn(ours.snapshot) > orphansIn(this.#before)) return false;
    const { snapshot = this.#before } = oracle.load(this.#before).run(this.#statement, true, { defersAll: true });
    return [this.#before, snapshot].some((each) => oracle.load(each).inexactOwnParents > 0);
  }

  #sameLastRowid(ours, theirs) {
    const { table, generates, open } = this.#statement;
    const isPartitioned = this.#schema.places[table?.name]?.placement === 'partitioned';
    const ownIds = isPartitioned && (generates || open || dumpOf(table).names[0] === 'rowid');
    if (!ownIds) return ours.lastInsertRowid === theirs.lastInsertRowid || generates;
    if (!open && (ours.lastInsertRowid === 0) !== (theirs.lastInsertRowid === 0)) return false;
    if (ours.lastInsertRowid === 0 || table.triggered || table.parents.length > 0) return true;
    const place = placeOfRowid(table);
    return ours.snapshot[table.name].some((row) => valuesOf(row)[place] === `${ours.lastInsertRowid}`);
  }

  /** Ids that were generated may differ. That they are unique shows when the oracle loads them. */
  #sameTable(table, ourSnapshot, theirSnapshot) {
    const statement = this.#statement;
    const [ours, theirs] = [ourSnapshot[table.name], theirSnapshot[table.name]];
    if (sameLines(ours, theirs)) return true;
    const place = placeOfRowid(table);
    const hidden = dumpOf(table).names[0] === 'rowid';
    const generates = (statement.generates && statement.table === table) || statement.generatesIn?.includes(table);
    if (place < 0 || !(hidden || table.generatesIds || generates)) return false;
    const masked = (rows) => rows.map((row) => valuesOf(row).with(place, '').join()).sort();
    const before = new Set(this.#before[table.name]);
    const kept = (rows) => [...new Set(masked(rows.filter((row) => before.has(row))))];
    const keepsRowids = hidden && statement.open && !table.generatesIds && !statement.sql.startsWith('INSERT');
    return sameLines(masked(ours), masked(theirs)) && (!keepsRowids || sameLines(kept(ours), kept(theirs)));
  }
}

/** Both outcomes, without the stored rows that they have in common. */
export function describeDifference(ours, theirs) {
  const show = ({ snapshot = {}, orphans: _, ...outcome }, other) => {
    const tables = Object.entries(snapshot)
      .map(([name, rows]) => [name, rows.filter((row) => !other.snapshot?.[name].includes(row))])
      .filter(([, rows]) => rows.length > 0)
      .map(([name, rows]) => [name, rows.map((row) => valuesOf(row).join())]);
    return inspect(
      { ...outcome, ...Object.fromEntries(tables) },
      { breakLength: Infinity, compact: true, maxArrayLength: 60 },
    );
  };
  return `SprintDB: ${show(ours, theirs)}\nSQLite: ${show(theirs, ours)}`;
}

/** A procedure reports the errors that it caught in its rows. */
function failedForeignKey({ error, rows }) {
  return `${error} ${rows}`.includes('FOREIGN KEY');
}

function placeOfRowid(table) {
  return dumpOf(table).names.indexOf(ROWIDS[table.shape] ?? 'rowid');
}

/** Sums may differ in their last digits with the order of their terms. */
function linesOf(rows) {
  const text = (value) => {
    if (value instanceof Uint8Array) return `x${Buffer.from(value).toString('hex')}`;
    if (typeof value !== 'number') return `${typeof value} ${value}`;
    return `n${Number.isInteger(value) && Math.abs(value) < 1e13 ? value : Number(value.toPrecision(13))}`;
  };
  return rows.map((row) => row.map(text).join('\n'));
}
