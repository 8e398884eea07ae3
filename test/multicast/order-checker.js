// Checks a multicast by what was sent and delivered. It looks at the order itself, because locks hide a wrong one from
// any check of the data. Each finding starts with the property: integrity, agreement, order or genuineness.

import { isDeepStrictEqual } from 'node:util';
import { encode } from '#src/runtime/codec.js';

const always = () => true;
/** For which messages, by their number of groups, each protocol claims that no other group does any work. */
export const GENUINE = {
  basecast: always,
  fastcast: always,
  geopaxos: always,
  generic: always,
  tree: (groups) => groups === 1,
};

export class OrderChecker {
  #protocol;
  #groups;
  #sent = new Map();
  /** By `${shard} ${incarnation}`. */
  #orders = new Map();
  #found = new Set();

  /** `groups` has the names of each group's nodes. */
  constructor(protocol, groups) {
    this.#protocol = protocol;
    this.#groups = groups;
  }

  sent(client, message) {
    this.#sent.set(message.id, { client, message, reached: new Set() });
  }

  delivered(shard, incarnation, message) {
    const { id, parts } = message;
    const place = `${shard} ${incarnation}`;
    const sent = this.#sent.get(id);
    const part = parts.find((part) => part.shard === shard && part.incarnation === incarnation);
    if (!part || !isDeepStrictEqual(sent?.message, message))
      return void this.#found.add(`integrity: ${id} was not sent to shard ${shard} as it was delivered`);
    if (sent.reached.has(shard)) return void this.#found.add(`integrity: shard ${shard} got ${id} twice`);
    sent.reached.add(shard);
    if (!this.#orders.has(place)) this.#orders.set(place, []);
    this.#orders.get(place).push({ id, keys: part.keys });
  }

  /** Takes every message of the network. One that carries a multicast message into a group makes that group work on it. */
  observe({ from, to, service, message }) {
    const isClaimed = GENUINE[this.#protocol];
    const group = this.#groups.findIndex((members) => members.includes(to));
    if (!isClaimed || group < 0 || !service.startsWith('multicast') || this.#groups[group].includes(from)) return;
    for (const [id] of Buffer.from(encode(message))
      .toString('latin1')
      .matchAll(/message-\d+;/g)) {
      const addressed = new Set(this.#sent.get(id).message.parts.map(({ shard }) => shard % this.#groups.length));
      if (isClaimed(addressed.size) && !addressed.has(group)) this.#found.add(`genuineness: group ${group} saw ${id}`);
    }
  }

  orderAt(shard, incarnation) {
    return (this.#orders.get(`${shard} ${incarnation}`) ?? []).map(({ id }) => id);
  }

  /** The deliveries that present incarnations are still owed. */
  missing(incarnations, isAlive) {
    return [...this.#sent.values()]
      .filter(({ client, reached }) => reached.size > 0 || isAlive(client))
      .flatMap(({ message, reached }) =>
        message.parts
          .filter(({ shard, incarnation }) => incarnation === incarnations[shard] && !reached.has(shard))
          .map(({ shard }) => `agreement: shard ${shard} never got ${message.id}`),
      );
  }

  violations() {
    const cycle = this.#cycle();
    return [...this.#found, ...(cycle ? [`order: a cycle through ${cycle.join(' ')}`] : [])];
  }

  /** Generic multicast orders only messages that share a key. The others order all that share a shard. */
  #cycle() {
    const later = new Map([...this.#sent.keys()].map((id) => [id, []]));
    for (const order of this.#orders.values()) {
      const last = new Map();
      for (const { id, keys } of order) {
        for (const key of this.#protocol === 'generic' ? new Set(keys) : ['any']) {
          later.get(last.get(key))?.push(id);
          last.set(key, id);
        }
      }
    }
    // Removes messages that nothing precedes. Each that remains then has a predecessor that remains.
    const earlier = new Map([...later.keys()].map((id) => [id, []]));
    for (const [id, successors] of later) for (const next of successors) earlier.get(next).push(id);
    const free = [...earlier.keys()].filter((id) => earlier.get(id).length === 0);
    for (const id of free) {
      for (const next of later.get(id)) {
        const list = earlier.get(next);
        list.splice(list.indexOf(id), 1);
        if (list.length === 0) free.push(next);
      }
    }
    const path = [];
    let id = [...earlier.keys()].find((id) => earlier.get(id).length > 0);
    for (; id !== undefined && !path.includes(id); id = earlier.get(id)[0]) path.push(id);
    return id && path.slice(path.indexOf(id)).reverse();
  }
}
