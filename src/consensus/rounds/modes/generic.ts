// Multicoordinated generalized consensus, after section 3 of "Multicoordinated Agreement Protocols for Higher
// Availability" by Lásaro Camargos, Rodrigo Schmidt and Fernando Pedone. The route is that of `multicoordinated`, but an
// instance is a history, in which records that commute do not collide.
//
//   shard -> coordinators -> acceptors -> coordinators -> shard
//
// Records commute if their keys differ. So a history is one sequence for each key, and each position in a sequence is a
// cell that is agreed on by itself. The paper's greatest lower bound of a quorum's histories is then the cells that the
// quorum has voted in, up to the first gap in each sequence. A record without a key conflicts with all others. It waits
// for the classic round that closes the history, and follows the rest. ../voting/history.ts says when that happens.

import type { Mode } from '../plan/mode.js';
import { multicoordinated } from './multicoordinated.js';

export const generic: Mode = { ...multicoordinated, hasHistories: true };
