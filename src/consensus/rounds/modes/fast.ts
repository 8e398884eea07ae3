// Fast Paxos, after section 3 of Leslie Lamport's paper of that name. The plan is the paper's phase 2a with the value
// "any". Each acceptor votes for a record in the next instance that is free there.
//
//   shard -> acceptors -> coordinators -> shard
//
// Acceptors that receive records in different orders collide. The leader then takes a majority's votes for promises,
// picks a value, and proposes it in the next step, which is a classic round. The paper calls this coordinated recovery.
// It costs two more message delays.

import { fastQuorumOf } from '../../paxos/pick.js';
import { type Mode, oneLane } from '../plan/mode.js';

export const fast: Mode = {
  route: 'straight',
  recoverers: 'leader',
  window: 1,
  lanes(candidates, acceptors) {
    const voters = candidates.filter(({ votes }) => votes);
    const quorum = fastQuorumOf(acceptors);
    if (voters.length >= quorum) return oneLane(voters);
    return `a fast quorum is ${quorum} of the ${acceptors} acceptors, and only ${voters.length} can vote`;
  },
};
