// Ed25519 keys. Each party knows its own secret and everybody's public key (§2.1 of the paper). A node is one party,
// and its trusted counter is another.

import { createHash, createPrivateKey, createPublicKey, type KeyObject, sign, verify } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { invariant } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import type { Meter } from '../../runtime/runtime.js';
import { asBuffer } from '../journal/record.js';

/** What PKCS #8 puts before the 32 bytes of an Ed25519 secret. */
const PKCS8_PREFIX = Buffer.from('302e020100300506032b657004220420', 'hex');
const MAX_REMEMBERED = 4096;

/** What one node is given, as text, by the name of each party. */
export interface Keys {
  readonly secrets: Readonly<Record<string, string>>;
  readonly publicKeys: Readonly<Record<string, string>>;
}

export const counterOf = (node: NodeId): string => `${node}/counter`;

export function digestOf(content: Uint8Array | string): string {
  return createHash('sha256').update(content).digest('base64url');
}

/** Derives the keys of a cluster, and returns what gives each node its share. Whoever knows the seed can sign for all. */
export function dealKeys(seed: string, nodes: readonly NodeId[]): (node: NodeId) => Keys {
  const partiesOf = (node: NodeId): string[] => [node, counterOf(node)];
  const secretOf = (party: string): string => digestOf(JSON.stringify([seed, party]));
  const publicKeyOf = (party: string): string =>
    String(createPublicKey(privateKey(secretOf(party))).export({ format: 'jwk' }).x);
  const publicKeys = Object.fromEntries(nodes.flatMap(partiesOf).map((party) => [party, publicKeyOf(party)]));
  return (node) => ({
    secrets: Object.fromEntries(partiesOf(node).map((party) => [party, secretOf(party)])),
    publicKeys,
  });
}

export class Keyring {
  readonly #meter: Meter;
  readonly #secrets = new Map<string, KeyObject>();
  readonly #publicKeys = new Map<string, KeyObject>();
  /** Signatures known to be good. Proofs repeat the same statements, and checking one costs as much as three new ones. */
  readonly #good = new LRUCache<string, true>({ max: MAX_REMEMBERED });

  constructor(meter: Meter, { secrets, publicKeys }: Keys) {
    this.#meter = meter;
    for (const [party, secret] of Object.entries(secrets)) this.#secrets.set(party, privateKey(secret));
    for (const [party, x] of Object.entries(publicKeys)) {
      this.#publicKeys.set(party, createPublicKey({ key: { kty: 'OKP', crv: 'Ed25519', x }, format: 'jwk' }));
    }
  }

  sign(party: string, text: string): Uint8Array {
    const secret = this.#secrets.get(party);
    invariant(secret, 'a node signs only in its own name');
    const signature = sign(null, Buffer.from(text), secret);
    this.#meter.count('signatures_made');
    this.#good.set(entryOf(party, text, signature), true);
    return signature;
  }

  verify(party: string, text: string, signature: Uint8Array): boolean {
    const publicKey = this.#publicKeys.get(party);
    if (!publicKey) return false;
    const entry = entryOf(party, text, signature);
    if (this.#good.has(entry)) return true;
    this.#meter.count('signatures_checked');
    if (!verify(null, Buffer.from(text), publicKey, signature)) return false;
    this.#good.set(entry, true);
    return true;
  }
}

function privateKey(secret: string): KeyObject {
  const key = Buffer.concat([PKCS8_PREFIX, Buffer.from(secret, 'base64url')]);
  return createPrivateKey({ key, format: 'der', type: 'pkcs8' });
}

function entryOf(party: string, text: string, signature: Uint8Array): string {
  return `${asBuffer(signature).toString('base64')} ${party} ${text}`;
}
