// The limits on one statement's size and on the rows that it gathers. A statement that exceeds one fails with LIMIT,
// before it has used much time or memory.

export const MAX_STATEMENT_CHARACTERS = 64 * 1024 * 1024;

export const MAX_STATEMENT_TOKENS = 2_000_000;

/** How deeply expressions and subqueries may nest. SQLite itself stops at this depth. */
export const MAX_NESTING = 1000;

/** SQLite's own limit. */
export const MAX_PARAMETERS = 32_766;

/** How many SELECTs one statement may have, counting those of a view or common table once for each use. */
export const MAX_SELECTS = 20_000;

/** How deeply SELECTs may nest, once views and common tables are expanded. */
export const MAX_QUERY_DEPTH = 200;

/** How many rows one statement may fetch from the shards to finish its work in the client. */
export const MAX_GATHERED_ROWS = 1_000_000;

export const MAX_GATHERED_BYTES = 256 * 1024 * 1024;
