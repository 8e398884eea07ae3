// B*-Consensus, after section 3.1 of "Optimal and Practical WAB-Based Consensus Algorithms" by Lasaro Camargos, Fernando
// Pedone and Edmundo Madeira. The acceptors themselves are the relays: a relayed record is the paper's CHECK message, and
// a vote is its SECOND message.
//
//   shard -> acceptors -> acceptors -> coordinators -> shard
//
// After a collision the acceptors promise the next step and report to each other. Each then picks a value and relays it.
// Each such try costs two more message delays, and involves no leader.

import { majorityOf } from '../../quorum.js';
import { type Mode, oneLane } from '../plan/mode.js';

export const bStar: Mode = {
  route: 'relayed',
  recoverers: 'relays',
  window: 1,
  lanes(candidates, acceptors) {
    const voters = candidates.filter(({ votes }) => votes);
    if (voters.length >= majorityOf(acceptors)) return oneLane(voters);
    return `the leader hears from only ${voters.length} of the ${acceptors} acceptors`;
  },
};
