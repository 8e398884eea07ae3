// Collision-fast Paxos, after sections IV and V of "Collision-fast Atomic Broadcast" by Rodrigo Schmidt, Lasaro Camargos
// and Fernando Pedone. An instance is a lane map, which the paper calls a v-mapping. Each site has a lane, and one of its
// coordinators owns it. An owner that sees another lane filled tells the learners that it skips the instance, which is
// the paper's Nil. Only the second and third of these messages cross between sites:
//
//   shard -> its site's owner -> acceptors and other owners -> coordinators -> shard
//
// Owners cannot collide. But no instance is complete without each of them, so while one is silent, every instance waits
// for a timeout, until a new plan drops that owner.

import { lanesBySite, type Mode } from '../plan/mode.js';

export const collisionFast: Mode = {
  route: 'relayed',
  recoverers: 'leader',
  // A lane with one owner keeps a shard's records in order.
  window: 4,
  lanes: (candidates) => lanesBySite(candidates, 1),
};
