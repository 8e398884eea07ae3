// The handshake: what a caller says about itself in the headers of its WebSocket request, and the reasons for refusing
// it. A node makes all these checks before it reads a frame.

import { createHash, timingSafeEqual } from 'node:crypto';
import * as v from 'valibot';
import type { NodeId } from '../network.js';
import { isAddress } from './address.js';

/** Raise this when a release can no longer talk to the one before it. */
export const PROTOCOL_VERSION = 2;

export const HELLO_HEADER = 'sprintdb-hello';
export const REFUSAL_HEADER = 'sprintdb-refusal';

const CLIENT_PREFIX = 'client/';

/** What a caller means if its release is older than a term. */
const IMPLIED_TERMS: SharedSettings = { 'consensus.rounds': 'classic', multicast: 'none' };

export const nameShape = v.pipe(v.string(), v.minLength(1), v.maxLength(128));
export const addressShape = v.pipe(v.string(), v.check(isAddress));

const helloShape = v.object({
  version: v.number(),
  from: nameShape,
  to: nameShape,
  /** The caller's own address. Clients and a node's other threads have none. */
  address: v.optional(addressShape),
  identity: v.optional(nameShape),
  terms: v.record(v.string(), v.union([v.string(), v.number()])),
});

export type Hello = v.InferOutput<typeof helloShape>;

/** The settings on which both ends must agree, by their keys in the configuration. */
export type SharedSettings = Readonly<Hello['terms']>;

/** A refusal of a connection, which another attempt will not change. */
export class Refusal {
  constructor(
    readonly code: 'AUTH' | 'CONFIG',
    readonly reason: string,
  ) {}
}

/** Makes a client's name. No node's name contains a slash, so a client cannot pass for a node. */
export function clientName(token: string, label?: string): NodeId {
  return label === undefined ? CLIENT_PREFIX + token : `${CLIENT_PREFIX}${token}/${label}`;
}

export function isClient(name: NodeId): boolean {
  return name.startsWith(CLIENT_PREFIX);
}

export function bearerHeaders(token: string | undefined): Record<string, string> {
  return token === undefined ? {} : { authorization: `Bearer ${Buffer.from(token).toString('latin1')}` };
}

/** Compares in constant time, wherever the two secrets differ and whatever their lengths. */
export function isSameSecret(offered: Uint8Array | string, secret: string): boolean {
  const digest = (value: Uint8Array | string): Buffer => createHash('sha256').update(value).digest();
  return timingSafeEqual(digest(offered), digest(secret));
}

export function provesToken(authorization: string | undefined, token: string | undefined): boolean {
  if (token === undefined) return false;
  return isSameSecret(bearerIn(authorization) ?? '', token);
}

export function bearerIn(authorization: string | undefined): Uint8Array | undefined {
  const bearer = /^Bearer (.*)$/is.exec(authorization ?? '')?.[1];
  return bearer === undefined ? undefined : Buffer.from(bearer, 'latin1');
}

/** Encodes a value for a header. Headers hold only Latin-1, and names may be in any script. */
export function toHeader(value: unknown): string {
  return Buffer.from(JSON.stringify(value)).toString('base64url');
}

export function fromHeader(header: unknown): unknown {
  try {
    return JSON.parse(Buffer.from(String(header), 'base64url').toString());
  } catch {
    return undefined;
  }
}

export function readHello(header: unknown): Hello | Refusal {
  const hello = fromHeader(header);
  // The version is checked first and alone, because another release may give the rest a different shape.
  if (v.is(v.object({ version: v.number() }), hello) && hello.version !== PROTOCOL_VERSION) {
    return new Refusal(
      'CONFIG',
      `it speaks protocol version ${PROTOCOL_VERSION}, and the caller version ${hello.version}. Run the same release of SprintDB on both.`,
    );
  }
  return v.is(helloShape, hello) ? hello : new Refusal('CONFIG', 'the request is not a SprintDB handshake.');
}

export function differentCluster(ours: string | undefined, theirs: string | undefined): Refusal | undefined {
  if (ours === undefined || theirs === undefined || ours === theirs) return undefined;
  return new Refusal(
    'CONFIG',
    `the two belong to different clusters, ${ours} and ${theirs}. Check the addresses; a node can join another cluster only with an empty folder.`,
  );
}

export function differentSettings(ours: SharedSettings, hello: Hello): Refusal | undefined {
  for (const [key, value] of Object.entries(ours)) {
    const theirs = hello.terms[key] ?? IMPLIED_TERMS[key];
    if (theirs === value) continue;
    const [here, there] = [value, theirs].map((term) => JSON.stringify(term));
    return new Refusal(
      'CONFIG',
      `its "${key}" is ${here}, but that of ${hello.from} is ${there}. Give both the same configuration.`,
    );
  }
  return undefined;
}
