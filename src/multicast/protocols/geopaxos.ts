// GeoPaxos's ordering (Coelho, Algorithm 4; Schiper, section 6.3.1). It is BaseCast, except that a message to one group
// is delivered as soon as it is logged, and so overtakes those that wait for other groups. That can close no cycle,
// because only this group orders it. The paper delivers the others at no fixed place in the log, so that replicas could
// interleave the two kinds differently. Here both are delivered as the group's own log is applied.

import { destinationsOf, type Envelope } from '../envelope.js';
import { BASECAST, BaseCast, type BaseCastState } from './basecast.js';
import type { ProtocolRules } from './protocol.js';

export class GeoPaxos extends BaseCast {
  override submit(envelope: Envelope): void {
    if (destinationsOf(envelope.message, this.group.count).length === 1) this.group.deliver(envelope);
    else super.submit(envelope);
  }
}

export const GEOPAXOS: ProtocolRules = {
  ...BASECAST,
  start: (group, saved) => new GeoPaxos(group, saved as BaseCastState | undefined),
};
