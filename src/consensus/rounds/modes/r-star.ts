// R*-Consensus, after section 3.2 of "Optimal and Practical WAB-Based Consensus Algorithms" by Lasaro Camargos, Fernando
// Pedone and Edmundo Madeira. The network is the paper's weak ordering oracle, and a vote is its SECOND message.
//
//   shard -> acceptors -> coordinators -> shard
//
// It differs from `fast` only after a collision. Each acceptor then picks from the votes of a fast quorum, and votes
// again in the next step. Each such try costs one more message delay, and involves no leader.
//
// The quorum is that of `fast`. The paper's, more than two thirds, is the same for up to six acceptors. With seven it is
// too small for a leader that hears from only a majority.

import type { Mode } from '../plan/mode.js';
import { fast } from './fast.js';

export const rStar: Mode = { ...fast, recoverers: 'relays' };
