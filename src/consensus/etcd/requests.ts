// The few kinds of etcd request that the engine needs, in the gateway's JSON: keys and values are base64, 64-bit
// numbers are strings, and a field that has its default value is left out.
//
// An operation that only reads or only deletes is sent as a request of its own, never in a transaction. When the
// storage quota is full, many versions of etcd refuse every transaction, even one that stores nothing.

import * as v from 'valibot';
import { asBuffer } from '../journal/record.js';
import { type Gateway, REFUSED } from './gateway.js';

const SCAN_KEYS = 1000;
/** Up to etcd 3.4.16, the gateway passes no reply above 4 MiB. */
const REPLY_TOO_LARGE = /received message larger than max/;
const QUOTA_IS_FULL = /space exceeded|no space/;

const bytes = v.pipe(
  v.optional(v.string(), ''),
  v.transform((text) => Buffer.from(text, 'base64')),
);
const pair = v.object({ key: v.pipe(bytes, v.transform(String)), value: bytes, mod_revision: v.string() });
const header = v.object({ revision: v.string() });
const found = v.object({ kvs: v.optional(v.array(pair), []) });
const rangeReply = v.object({ header, ...found.entries });
const outcome = v.object({
  header,
  succeeded: v.optional(v.boolean(), false),
  responses: v.optional(v.array(v.object({ response_range: v.optional(found) })), []),
});

export type Pair = v.InferOutput<typeof pair>;

export interface KeyRange {
  readonly from: string;
  readonly below: string;
}

export interface KeyPage {
  readonly pairs: readonly Pair[];
  /** The number of keys that the page was limited to. */
  readonly limit: number;
}

export interface EtcdTransaction {
  readonly compare?: readonly object[];
  readonly success?: readonly object[];
  readonly failure?: readonly object[];
}

export interface EtcdResult {
  readonly succeeded: boolean;
  /** For a transaction that wrote, the revision that it made. */
  readonly revision: string;
  /** What each operation of the branch that ran has read. */
  readonly found: readonly (readonly Pair[])[];
}

function base64(content: string | Uint8Array): string {
  return (typeof content === 'string' ? Buffer.from(content) : asBuffer(content)).toString('base64');
}

function bounds({ from, below }: KeyRange): object {
  return { key: base64(from), range_end: base64(below) };
}

/** Numbers in keys and values have a fixed width, because etcd compares bytes. */
export function padded(number: number): string {
  return String(number).padStart(16, '0');
}

export function numberAtEnd(key: string): number {
  return Number(key.slice(-16));
}

export function isAbsent(key: string): object {
  return { key: base64(key), target: 'CREATE', result: 'EQUAL', create_revision: '0' };
}

export function isUnchangedSince(key: string, revision: string): object {
  return { key: base64(key), target: 'MOD', result: 'EQUAL', mod_revision: revision };
}

/** A comparison of the key's value. It is false, whatever the relation, if the key is absent. */
export function valueIs(key: string, result: 'LESS' | 'EQUAL' | 'GREATER', value: string): object {
  return { key: base64(key), target: 'VALUE', result, value: base64(value) };
}

export function put(key: string, value: string | Uint8Array): object {
  return { request_put: { key: base64(key), value: base64(value) } };
}

export function putIfAbsent(key: string, value: string): object {
  return { request_txn: { compare: [isAbsent(key)], success: [put(key, value)] } };
}

export function get(key: string): object {
  return { request_range: { key: base64(key) } };
}

export function remove(range: KeyRange): object {
  return { request_delete_range: bounds(range) };
}

/** Runs a transaction that writes. If etcd's storage quota is full, it waits until there is room. */
export async function transact(
  gateway: Gateway,
  transaction: EtcdTransaction,
  wanted: () => boolean,
): Promise<EtcdResult | undefined> {
  const answer = await gateway.call('kv/txn', transaction, outcome, wanted);
  if (!answer || answer === REFUSED) return undefined;
  const found = answer.responses.map((response) => response.response_range?.kvs ?? []);
  return { succeeded: answer.succeeded, revision: answer.header.revision, found };
}

/** Like `transact`, but returns false at once if the storage quota is full. */
export async function transactIfRoom(
  gateway: Gateway,
  transaction: EtcdTransaction,
  wanted: () => boolean,
): Promise<boolean> {
  return (await gateway.call('kv/txn', transaction, outcome, wanted, QUOTA_IS_FULL)) !== REFUSED;
}

export async function deleteRange(gateway: Gateway, range: KeyRange, wanted: () => boolean): Promise<void> {
  await gateway.call('kv/deleterange', bounds(range), v.object({ header }), wanted);
}

/** A linearizable read of the keys from `first` to `last`, all at one revision. */
export async function readKeys(
  gateway: Gateway,
  [first, last = first]: readonly [string, string?],
  wanted: () => boolean,
): Promise<ReadonlyMap<string, Pair> | undefined> {
  const answer = await gateway.call('kv/range', bounds({ from: first, below: `${last}\0` }), rangeReply, wanted);
  return !answer || answer === REFUSED ? undefined : new Map(answer.kvs.map((each) => [each.key, each]));
}

/** A linearizable read of up to `limit` keys, or of fewer if etcd cannot send so many at once. */
export async function readPage(
  gateway: Gateway,
  range: KeyRange,
  limit: number,
  wanted: () => boolean,
): Promise<KeyPage | undefined> {
  const stopAt = limit > 1 ? REPLY_TOO_LARGE : undefined;
  const answer = await gateway.call('kv/range', { ...bounds(range), limit }, rangeReply, wanted, stopAt);
  if (answer === REFUSED) return readPage(gateway, range, Math.ceil(limit / 4), wanted);
  return answer && { pairs: answer.kvs, limit };
}

/**
 * Visits a range page by page. Each page is read at the latest revision, so that no compaction can interrupt the scan.
 */
export async function scan(
  gateway: Gateway,
  range: KeyRange & { readonly pageKeys?: number },
  visit: (pair: Pair) => void,
  wanted: () => boolean,
): Promise<void> {
  for (let { from, pageKeys = SCAN_KEYS } = range; ; ) {
    const page = await readPage(gateway, { from, below: range.below }, pageKeys, wanted);
    if (!page) return;
    for (const each of page.pairs) visit(each);
    if (page.pairs.length < page.limit) return;
    from = `${page.pairs.at(-1)?.key}\0`;
    pageKeys = page.limit;
  }
}
