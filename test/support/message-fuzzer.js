// Seeded nonsense for every service that the product defines: messages of the right shape, and damaged frames.

import * as v from 'valibot';
import { startRoles } from '#src/cluster/node/roles.js';
import { encode } from '#src/runtime/codec.js';
import { SimulatedWorld } from './simulated-world.js';

const NUMBERS = [0, 0, 0, 1, 1, 2, 3, 1000, 2 ** 31, Number.MAX_SAFE_INTEGER];
const ODD_NUMBERS = [-1, 0.5, Number.NaN, Number.POSITIVE_INFINITY];
const TEXTS = ['', '__proto__', 'constructor', '\0', 'é'.repeat(300), 'SELECT 1', 'SELECT ?', 'COMMIT', '('];

/** Every service that a node with all the roles listens to. */
export async function findServices(topology) {
  const world = new SimulatedWorld({ seed: 1 });
  const services = new Map();
  const roles = world.start(topology.dataNodes[0], (runtime) => {
    const listen = runtime.network.listen.bind(runtime.network);
    runtime.network.listen = (service, receive) => services.set(service.name, service) && listen(service, receive);
    return startRoles(runtime, topology, { procedures: new Map() });
  });
  await world.until(() => roles.waitingFor() === undefined && services.has(`shard-${topology.shards - 1}`));
  world.close();
  return [...services.values()];
}

export class MessageFuzzer {
  #random;
  #texts;
  #numbers;

  /** `texts` and `numbers` mean something to the cluster under test, as its names and incarnations do. */
  constructor(random, { texts, numbers }) {
    this.#numbers = [...NUMBERS, ...numbers, ...numbers];
    this.#random = random;
    this.#texts = [...TEXTS, ...texts, ...texts];
  }

  /** A message that passes the service's schema, if a few attempts give one. */
  wellFormed({ schema }) {
    for (let attempt = 0; attempt < 10; attempt++) {
      const message = this.#valueOf(schema, 0);
      if (v.is(schema, message)) return message;
    }
    return undefined;
  }

  damagedFrame(service) {
    const frame = Buffer.from(encode([service.name, this.#valueOf(service.schema, 0)]));
    for (const _ of this.#list(1, 3, () => 0)) frame[this.#below(frame.length)] = this.#below(256);
    return this.#below(4) === 0 ? frame.subarray(0, this.#below(frame.length)) : frame;
  }

  #valueOf(schema, depth) {
    const inner = (part) => this.#valueOf(part, depth + 1);
    if (schema.entries)
      return Object.fromEntries(Object.entries(schema.entries).map(([key, part]) => [key, inner(part)]));
    if (schema.wrapped)
      return this.#pick([undefined, null, inner(schema.wrapped)].filter((value) => v.is(schema, value)));
    switch (schema.type) {
      case 'literal':
        return schema.literal;
      case 'picklist':
        return this.#pick(schema.options);
      case 'union':
      case 'variant':
        return inner(this.#pick(schema.options));
      case 'tuple':
        return schema.items.map(inner);
      case 'array':
        return this.#list(0, depth > 6 ? 0 : 3, () => inner(schema.item));
      case 'lazy':
        return inner(schema.getter());
      default:
        return this.#pick(this.#scalars().filter((value) => v.is(schema, value)));
    }
  }

  #scalars() {
    const number = () => this.#pick(this.#numbers);
    const text = () => this.#pick(this.#texts);
    const bytes = Buffer.from(this.#list(0, 24, () => this.#below(256)));
    const simple = [null, true, false, number(), number(), this.#pick(ODD_NUMBERS), 2n ** 63n - 1n, text(), bytes];
    return [...simple, [], [number()], [text()], [bytes], { [text()]: number() }];
  }

  #list(min, max, make) {
    return Array.from({ length: min + this.#below(max - min + 1) }, make);
  }

  #pick(values) {
    return values[this.#below(values.length)];
  }

  #below(limit) {
    return Math.floor(this.#random.next() * limit);
  }
}
