// Classic rounds, as a plan: the leader is the only relay. The other modes fall back to this. A cluster whose setting is
// `classic` makes no plans, since there the leader can simply propose.
//
//   shard -> leader -> acceptors -> coordinators -> shard

import { type Mode, oneLane } from '../plan/mode.js';

export const classic = {
  route: 'relayed',
  recoverers: 'leader',
  window: 1,
  lanes: (candidates) => oneLane(candidates.slice(0, 1)),
} satisfies Mode;
