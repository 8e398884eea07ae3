// Applies edits to SQL text. Whatever is not edited keeps its spelling, comments included. There are two ways to find
// what to edit: `Renderer` works from the nodes of a syntax tree, and `SqlText` from tokens.

/** The offset of the first character, and the offset after the last. */
export interface Range {
  readonly start: number;
  readonly end: number;
}

/** Replaces a range by `text`. An edit with an empty range inserts it. */
export interface Edit extends Range {
  readonly text: string;
}

/**
 * Returns a range of `sql` with the edits applied. An edit that leaves the range, or overlaps one that starts earlier,
 * is skipped. `padding` goes on both sides of each edit, so that it cannot fuse with a neighbouring token.
 */
export function applyEdits(
  sql: string,
  edits: readonly Edit[],
  { range = { start: 0, end: sql.length }, padding = ' ' }: { range?: Range; padding?: string } = {},
): string {
  let text = '';
  let position = range.start;
  for (const edit of edits.toSorted((first, second) => first.start - second.start)) {
    if (edit.start < position || edit.end > range.end) continue;
    text += sql.slice(position, edit.start) + padding + edit.text + padding;
    position = edit.end;
  }
  return text + sql.slice(position, range.end);
}
