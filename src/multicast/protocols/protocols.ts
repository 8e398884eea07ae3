import type { MulticastProtocol } from '../multicast.js';
import { BASECAST } from './basecast.js';
import { FASTCAST } from './fastcast.js';
import { GENERIC } from './generic.js';
import { GEOPAXOS } from './geopaxos.js';
import { OPTIMISTIC } from './optimistic.js';
import type { ProtocolRules } from './protocol.js';
import { ROUNDS } from './rounds.js';
import { SEQUENCER } from './sequencer.js';
import { TREE } from './tree.js';

export const PROTOCOLS: Readonly<Record<MulticastProtocol, ProtocolRules>> = {
  sequencer: SEQUENCER,
  basecast: BASECAST,
  fastcast: FASTCAST,
  geopaxos: GEOPAXOS,
  generic: GENERIC,
  tree: TREE,
  rounds: ROUNDS,
  optimistic: OPTIMISTIC,
};
