// What one statement may be and need. Past any of these it fails with LIMIT, before it costs much.

export const MAX_STATEMENT_CHARACTERS = 64 * 1024 * 1024;

export const MAX_STATEMENT_TOKENS = 2_000_000;

/** Levels of expressions and subqueries. SQLite itself stops at this depth. */
export const MAX_NESTING = 1000;

/** SQLite's own limit. */
export const MAX_PARAMETERS = 32_766;

/** SELECTs in one statement, counting those of a view or common table once for each use. */
export const MAX_SELECTS = 20_000;

/** Of those, how many may stand inside each other. */
export const MAX_QUERY_DEPTH = 200;

/** Rows that one statement may bring from the shards to finish its work in the client. */
export const MAX_GATHERED_ROWS = 1_000_000;

export const MAX_GATHERED_BYTES = 256 * 1024 * 1024;
