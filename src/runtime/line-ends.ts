const LINE_END = /\r\n?|\n/g;

/** Counts the line ends in a text, be they those of Unix, of Windows or of the old Mac OS. */
export function lineEndsIn(text: string): number {
  return text.includes('\n') || text.includes('\r') ? (text.match(LINE_END)?.length ?? 0) : 0;
}
