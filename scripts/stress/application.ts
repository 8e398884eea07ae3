// The process in which one scenario runs. The watcher ends it, with all that it has started.

import { messageOf } from '../../src/runtime/realm.js';
import { SprintError } from '../../src/runtime/sprint-error.js';
import { SCENARIOS } from './scenarios.js';
import { notify, Trial } from './trial.js';

const [name = '', scale] = process.argv.slice(2);

process.on('disconnect', () => process.kill(-process.pid, 'SIGKILL'));
notify({ type: 'started', name: 'application', pid: process.pid });
try {
  const scenario = SCENARIOS.get(name);
  if (scenario === undefined) throw new Error(`There is no scenario named ${name}.`);
  const trial = new Trial(Number(scale));
  const note = await scenario(trial);
  await trial.checkServing();
  notify({ type: 'passed', note, seconds: trial.seconds });
} catch (error) {
  const code = error instanceof SprintError ? `${error.code}: ` : '';
  notify({ type: 'failed', reason: code + messageOf(error).replace(/\s+/g, ' ').trim() });
}
