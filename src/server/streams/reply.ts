// Holds the rows of one reply until it has been sent, and keeps them within their bounds.

import { BUDGET_IS_FULL, inMegabytes, MAX_REPLY_BYTES, MAX_SPOOLED_STEPS, type MemoryBudget } from '../limits.js';
import { type Encoded, type Encoding, type Failure, failure, type Pages, type Result } from '../protocol/messages.js';
import type { Prepared } from '../statements/prepared.js';
import { bytesOfRow, type Delivery, type Ran } from '../statements/rows.js';

/** The statement has taken effect, so a batch goes on as if it had succeeded. */
export const TOO_LARGE = 'REPLY_TOO_LARGE';

/** What a result takes without its rows, and for each of its columns. */
const RESULT_BYTES = 128;
const COLUMN_BYTES = 48;

/** A point to which a reply can return, when a transaction runs again. */
export interface Mark {
  readonly bytes: number;
  readonly spooled: number;
}

export class Reply {
  readonly encoding: Encoding;
  readonly #budget: MemoryBudget;
  readonly #isCursor: boolean;
  readonly #spooled: Pages[] = [];
  #bytes = 0;

  constructor(encoding: Encoding, budget: MemoryBudget, isCursor = false) {
    this.encoding = encoding;
    this.#budget = budget;
    this.#isCursor = isCursor;
  }

  get mark(): Mark {
    return { bytes: this.#bytes, spooled: this.#spooled.length };
  }

  deliveryFor({ verb }: Prepared, wantRows: boolean): Delivery {
    if (!wantRows) return 'none';
    return this.#isCursor && verb === 'select' && this.#spooled.length < MAX_SPOOLED_STEPS ? 'spool' : 'memory';
  }

  async add(ran: Ran, delivery: Delivery, durationMs: number): Promise<Result | Failure> {
    const { columns, changes, lastInsertRowid } = ran;
    const before = this.mark;
    const spooled = delivery === 'spool' ? ran.more : undefined;
    const rest = spooled ? undefined : ran.more;
    const rows: Encoded[] = [];
    if (spooled) this.#spooled.push(spooled);
    this.#grow(columns.reduce((sum, { name }) => sum + name.length + COLUMN_BYTES, RESULT_BYTES));
    for (let page: readonly Encoded[] | undefined = ran.rows; page; page = rest && (await rest.next())) {
      for (const row of page) {
        rows.push(row);
        this.#grow(bytesOfRow(row));
      }
      if (columns.length === 0 || (this.#bytes <= MAX_REPLY_BYTES && this.#budget.admits(this.#bytes))) continue;
      const tooLarge = this.#tooLarge();
      rest?.close();
      this.rewind(before);
      return tooLarge;
    }
    return { type: 'result', columns, changes, lastInsertRowid, rows, more: spooled, durationMs };
  }

  rewind({ bytes, spooled }: Mark): void {
    this.#grow(bytes - this.#bytes);
    for (const pages of this.#spooled.splice(spooled)) pages.close();
  }

  close(): void {
    this.rewind({ bytes: 0, spooled: 0 });
  }

  #grow(bytes: number): void {
    this.#bytes += bytes;
    this.#budget.bytes += bytes;
  }

  #tooLarge(): Failure {
    const cause = this.#bytes > MAX_REPLY_BYTES ? `A reply can hold ${inMegabytes(MAX_REPLY_BYTES)}.` : BUDGET_IS_FULL;
    return failure(
      TOO_LARGE,
      `The statement has succeeded, but its rows cannot be sent. ${cause} Ask for fewer rows, or use a cursor.`,
    );
  }
}
