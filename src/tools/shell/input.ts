// Reads the shell's input: from a script, which stops at its first error, or from a user at a terminal.

import { createInterface, type Interface } from 'node:readline/promises';
import { SprintError } from '../../runtime/sprint-error.js';
import { visible } from '../transfer/formats.js';
import { type Completion, complete } from './completion.js';
import { watchForCtrlC } from './ctrl-c.js';
import { type Chunks, Entries } from './entries.js';
import { History } from './history.js';
import type { Shell } from './shell.js';

export async function runScript(shell: Shell, chunks: Chunks): Promise<void> {
  await shell.script(chunks);
  if (shell.inTransaction) {
    throw new SprintError('MISUSE', 'The script ended inside a transaction, which was rolled back. Add a COMMIT.');
  }
}

export async function runInteractively(shell: Shell, historyPath: string): Promise<void> {
  const entries = new Entries();
  const history = new History(historyPath);
  const completer = async (line: string): Promise<Completion> =>
    complete(await shell.recentCatalog(), history.unfinished + line, terminal.line.slice(terminal.cursor));
  const terminal: Interface = createInterface({
    input: process.stdin,
    output: process.stdout.isTTY ? process.stdout : process.stderr,
    ...history.terminalOptions,
    completer,
  });
  let state: 'reading' | 'running' | 'interrupted' = 'reading';
  let closed = false;
  const prompt = (): void => {
    state = 'reading';
    shell.resume();
    terminal.setPrompt(entries.isBetweenStatements ? `sprintdb${shell.inTransaction ? '*' : ''}> ` : '     ...> ');
    if (!closed) terminal.prompt(true);
  };
  terminal.on('history', (recalled) => history.showIn(recalled));
  terminal.on('close', () => {
    closed = true;
  });
  const onCtrlC = (): void => {
    if (state === 'interrupted') process.exit(130);
    if (state === 'running') {
      state = 'interrupted';
      console.error('^C Cancelling. Ctrl-C again leaves the shell.');
      shell.cancel();
      return;
    }
    entries.end();
    history.finish();
    terminal.write(null, { ctrl: true, name: 'e' });
    console.error('^C');
    terminal.write(null, { ctrl: true, name: 'u' });
    prompt();
  };
  terminal.on('SIGINT', onCtrlC);
  const stopWatching = watchForCtrlC(onCtrlC, () => state === 'interrupted');

  console.error('End each statement with ";". Type .help for commands, and Ctrl-D to leave.');
  prompt();
  for await (const line of terminal) {
    state = 'running';
    const completed = entries.add(line);
    history.addLine(line);
    if (entries.isBetweenStatements) history.finish();
    try {
      for (const { sql } of completed) await shell.run(sql);
    } catch (error) {
      if (!(error instanceof SprintError)) throw error;
      console.error(`${error.code}: ${visible(error.message)}`);
    }
    if (shell.hasQuit) break;
    prompt();
  }
  stopWatching();
  terminal.close();
  if (!shell.hasQuit) console.error();
  if (shell.inTransaction) console.error('The open transaction was rolled back.');
}
