// Multicoordinated Paxos, after section 3.3 of Lásaro Jonas Camargos's thesis, "Protocolos Multicoordenados de Acordo e o
// Serviço de Log". Every coordinator relays each record, and an acceptor votes for what a majority of them has sent. So
// the round goes on without any one coordinator, and needs no more than a majority of the acceptors.
//
//   shard -> coordinators -> acceptors -> coordinators -> shard
//
// Coordinators that receive records in different orders collide. An acceptor that sees this promises the next step, and
// reports to the leader, which picks and proposes. That costs two more message delays.

import { type Mode, oneLane } from '../plan/mode.js';

export const multicoordinated: Mode = { route: 'relayed', recoverers: 'leader', window: 1, lanes: oneLane };
