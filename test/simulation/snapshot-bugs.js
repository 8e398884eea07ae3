// Bugs to plant in snapshot reads, in the form of planted-bugs.js.

import { CutPause } from '#src/resource-manager/cut-pause.js';
import { CutFollower } from '#src/resource-manager/snapshots/cut-follower.js';
import { CutMaker } from '#src/resource-manager/snapshots/cut-maker.js';
import { Termination } from '#src/resource-manager/termination.js';
import { SNAPSHOTS_MOSTLY } from './mix.js';

/** A reader shares the cut at which the copies are held for an earlier reader, although that was made before it came. */
function shareHeldCuts() {
  const holds = new Map();
  function cutOf(original, reader) {
    const cut = original(reader);
    if (cut !== undefined) holds.set(this, { reader, cut });
    return cut ?? holds.get(this)?.cut;
  }
  function release(original, reader) {
    if (holds.get(this)?.reader === reader) holds.delete(this);
    original(reader);
  }
  function close(original) {
    holds.delete(this);
    original();
  }
  function request(original, reader, shards, done) {
    const [held] = holds.values();
    return held ? done(held.cut) : original(reader, shards, done);
  }
  return [
    [CutFollower.prototype, 'cutOf', cutOf],
    [CutFollower.prototype, 'release', release],
    [CutFollower.prototype, 'close', close],
    [CutMaker.prototype, 'request', request],
  ];
}

export const SNAPSHOT_BUGS = {
  'choose-a-cut-before-the-fence': { patches: shareHeldCuts(), mix: SNAPSHOTS_MOSTLY },
  // The shards go on voting until they mark, so each marker stands for another moment.
  'hold-shards-at-different-cuts': {
    patches: [
      [CutPause.prototype, 'isPaused', () => false],
      [Termination.prototype, 'votesCast', () => 0],
    ],
    mix: SNAPSHOTS_MOSTLY,
  },
  'cut-through-a-transaction': { patches: [[CutPause.prototype, 'completeVotes', () => {}]], mix: SNAPSHOTS_MOSTLY },
};
