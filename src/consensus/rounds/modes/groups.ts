// Collision-fast Paxos with multicoordinated lanes, after section 5.3 of Lásaro Jonas Camargos's thesis, "Protocolos
// Multicoordenados de Acordo e o Serviço de Log". It is `collision-fast`, except that three coordinators share each
// site's lane. A record or a skip counts once a majority of them has sent it, so a site goes on without any one of them.
//
//   shard -> its site's coordinators -> acceptors and other sites' coordinators -> coordinators -> shard
//
// The coordinators of a site can collide, and recover as in `multicoordinated`. A new plan takes the place of the
// thesis's reconfiguration within a group.

import { lanesBySite, type Mode } from '../plan/mode.js';

const RELAYS_PER_SITE = 3;

export const groups: Mode = {
  route: 'relayed',
  recoverers: 'leader',
  window: 1,
  lanes: (candidates) => lanesBySite(candidates, RELAYS_PER_SITE),
};
