// Turns the response to a batch into the entries of a cursor. The whole batch has run by then, so a slow reader holds no
// lock that it did not ask for, and a transaction that ran again has shown no row.

import type { CursorEntry, Encoded, Failure, Response } from '../protocol/messages.js';

/** Yields the entries in groups, of which each has at most one page of rows. */
export async function* entriesOf(
  response: Response,
  report: (error: unknown) => Failure,
): AsyncGenerator<CursorEntry[], void> {
  if (response.type === 'error') yield [response];
  if (response.type !== 'batch') return;
  for (const [step, outcome] of response.outcomes.entries()) {
    if (outcome?.type === 'error') yield [{ type: 'step_error', step, failure: outcome }];
    if (outcome?.type !== 'result') continue;
    const { columns, rows, more, changes, lastInsertRowid } = outcome;
    const end: CursorEntry = { type: 'step_end', changes, lastInsertRowid };
    yield [{ type: 'step_begin', step, columns }, ...rows.map(rowEntry), ...(more ? [] : [end])];
    if (!more) continue;
    try {
      for (let page = await more.next(); page; page = await more.next()) yield page.map(rowEntry);
      yield [end];
    } catch (error) {
      yield [{ type: 'step_error', step, failure: report(error) }];
    }
  }
}

function rowEntry(row: Encoded): CursorEntry {
  return { type: 'row', row };
}
