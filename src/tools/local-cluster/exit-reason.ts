// Finds out why a node exited, from its output: its fatal log entry if it has one, or else its last lines of plain
// text.

import * as v from 'valibot';

const FATAL = 60;

const fatalLine = v.pipe(
  v.string(),
  v.parseJson(),
  v.object({ level: v.literal(FATAL), msg: v.string(), stack: v.optional(v.string()) }),
);

export function exitReason(output: string): string {
  const lines = output.trim().split('\n');
  for (const line of lines) {
    const { success, output: entry } = v.safeParse(fatalLine, line);
    if (success) return entry.stack ?? entry.msg;
  }
  const plain = lines.filter((line) => !line.startsWith('{')).slice(-12);
  return plain.join('\n').replace(/^sprintdb: /, '') || 'It printed no reason.';
}
