import { runScript } from '#src/tools/shell/input.js';
import { Printer } from '#src/tools/shell/printer.js';
import { Shell } from '#src/tools/shell/shell.js';

/** `run` takes a script, and gives what it printed. */
export function shellOn(db, printerOptions) {
  let output = '';
  const notes = [];
  const printer = new Printer((text) => (output += text), 'table', printerOptions);
  const shell = new Shell(db, printer, { transactionMs: 120_000, note: (line) => notes.push(line) });
  const run = async (script) => {
    output = '';
    await runScript(shell, script.match(/.{1,5}/gs));
    return output;
  };
  return { shell, notes, run };
}

export function runInShell(db, script) {
  return shellOn(db).run(script);
}
