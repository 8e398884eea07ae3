// The few kinds of etcd transaction that the engine needs, in the gateway's JSON: keys and values are
// base64, 64-bit numbers are strings, and a field with its default value is left out.

import * as v from 'valibot';
import { invariant } from '../../runtime/invariant.js';
import { asBuffer } from '../journal/record.js';
import type { Gateway } from './gateway.js';

const SCAN_KEYS = 1000;

const bytes = v.pipe(
  v.optional(v.string(), ''),
  v.transform((text) => Buffer.from(text, 'base64')),
);
const pair = v.object({ key: v.pipe(bytes, v.transform(String)), value: bytes, mod_revision: v.string() });
const found = v.object({ kvs: v.optional(v.array(pair), []) });
const outcome = v.object({
  header: v.object({ revision: v.string() }),
  succeeded: v.optional(v.boolean(), false),
  responses: v.optional(v.array(v.object({ response_range: v.optional(found) })), []),
});

export type Pair = v.InferOutput<typeof pair>;

export interface Transaction {
  readonly compare?: readonly object[];
  readonly success?: readonly object[];
  readonly failure?: readonly object[];
}

export interface Outcome {
  readonly succeeded: boolean;
  /** For a transaction that wrote, the revision that it made. */
  readonly revision: string;
  /** What each operation of the branch that ran has read. */
  readonly found: readonly (readonly Pair[])[];
}

function base64(content: string | Uint8Array): string {
  return (typeof content === 'string' ? Buffer.from(content) : asBuffer(content)).toString('base64');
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

/** False, whatever the relation, if the key is absent. */
export function valueIs(key: string, result: 'LESS' | 'EQUAL' | 'GREATER', value: string): object {
  return { key: base64(key), target: 'VALUE', result, value: base64(value) };
}

export function put(key: string, value: string | Uint8Array): object {
  return { request_put: { key: base64(key), value: base64(value) } };
}

export function putIfAbsent(key: string, value: string): object {
  return { request_txn: { compare: [isAbsent(key)], success: [put(key, value)] } };
}

export function get(key: string, below?: string, limit?: number): object {
  return { request_range: { key: base64(key), range_end: below && base64(below), limit } };
}

export function remove(key: string, below: string): object {
  return { request_delete_range: { key: base64(key), range_end: base64(below) } };
}

/** Linearizable, also if it only reads. One that only compared would be answered from a single member's state. */
export async function transact(
  gateway: Gateway,
  transaction: Transaction,
  wanted: () => boolean,
): Promise<Outcome | undefined> {
  invariant(transaction.success?.length || transaction.failure?.length, 'a transaction has an operation');
  const answer = await gateway.call('kv/txn', transaction, outcome, wanted);
  if (!answer) return undefined;
  const found = answer.responses.map((response) => response.response_range?.kvs ?? []);
  return { succeeded: answer.succeeded, revision: answer.header.revision, found };
}

/** Visits a range page by page, each at the latest revision, so that no compaction can interrupt it. */
export async function scan(
  gateway: Gateway,
  range: { readonly from: string; readonly below: string; readonly pageKeys?: number },
  visit: (pair: Pair) => void,
  wanted: () => boolean,
): Promise<void> {
  const { below, pageKeys = SCAN_KEYS } = range;
  for (let from = range.from; ; ) {
    const page = (await transact(gateway, { success: [get(from, below, pageKeys)] }, wanted))?.found[0] ?? [];
    for (const each of page) visit(each);
    if (page.length < pageKeys) return;
    from = `${page.at(-1)?.key}\0`;
  }
}
