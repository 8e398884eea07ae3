// SQL's names and strings, as SQLite compares and quotes them.

/** SQLite ignores the case of ASCII letters only: "É" and "é" are different tables. */
export function fold(name: string): string {
  return /[\u0080-\uffff]/.test(name) ? name.replace(/[A-Z]+/g, (run) => run.toLowerCase()) : name.toLowerCase();
}

export function quoteName(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

export function quoteString(text: string): string {
  return `'${text.replaceAll("'", "''")}'`;
}

export function unquote(token: string): string {
  const mark = token.charAt(0);
  if (mark === '[') return token.slice(1, -1);
  return mark !== '' && '"\'`'.includes(mark) ? token.slice(1, -1).replaceAll(mark + mark, mark) : token;
}
