// What replicas say to each other. Whatever safety rests on is a signed statement, so it counts the same whoever
// passes it on, and the sender that the network names is only a hint.

import * as v from 'valibot';
import type { Service } from '../../runtime/network.js';
import { bytes, count } from '../../runtime/shapes.js';
import { message } from '../message.js';

/** What a lane holds if its owner had nothing to propose: the paper's Nil. */
export const SKIP = '';

/** The paper's v-mapping. For each acceptor in order, it has the digest of its fill, `SKIP`, or null for neither yet. */
export type Lanes = readonly (string | null)[];

/**
 * | Kind        | Paper | `lanes`                                | Meaning                                          |
 * |-------------|-------|----------------------------------------|--------------------------------------------------|
 * | proposal    | 2a    | The signer's own lane only             | I fill my lane with this, or skip.               |
 * | vote        | 2b    | A map                                  | I accept these lanes.                            |
 * | wish        |       | Empty                                  | The round before this one takes too long.        |
 * | promise     | 1b    | The map of the signer's last vote      | I vote in no earlier round.                      |
 * | start       | 2S    | A complete map                         | As this round's leader, I propose this map.      |
 * | endorsement |       | The map of a start                     | I have checked the proof of this start.          |
 * | reach       |       | The asker's nonce                      | I have voted only below this instance.           |
 * | floor       |       | The digest of a snapshot and of owners | I was asked to discard the log below this point. |
 */
const KINDS = ['proposal', 'vote', 'wish', 'promise', 'start', 'endorsement', 'reach', 'floor'] as const;
export type Kind = (typeof KINDS)[number];

export interface Claim {
  readonly kind: Kind;
  readonly instance: number;
  readonly round: number;
  readonly lanes: Lanes;
}

export interface Statement extends Claim {
  readonly signer: string;
  /** The number that a trusted counter gave the statement, or 0 without one. */
  readonly sequence: number;
  readonly signature: Uint8Array;
}

/** The text that a statement's signature covers. */
export function textOf({ kind, signer, instance, round, sequence, lanes }: Omit<Statement, 'signature'>): string {
  return JSON.stringify([kind, signer, instance, round, sequence, lanes]);
}

export function sameLanes(a: Lanes, b: Lanes): boolean {
  return a.length === b.length && a.every((lane, index) => lane === b[index]);
}

const name = v.pipe(v.string(), v.maxLength(256));
const statement: v.GenericSchema<Statement> = v.object({
  kind: v.picklist(KINDS),
  signer: name,
  instance: count,
  round: count,
  sequence: count,
  lanes: v.array(v.nullable(name)),
  signature: bytes,
});
const statements = v.array(statement);

/** A record with the signature of the node that submitted it. */
const record = v.object({ source: name, bytes, signature: bytes });
export type SignedRecord = v.InferOutput<typeof record>;

/** A proposal with records is a fill. `absent` names the acceptors that its owner would give no lane. */
const proposal = v.object({ statement, absent: v.array(name), records: v.array(record) });
export type Proposal = v.InferOutput<typeof proposal>;

/** A promise. With trusted counters it needs the signer's earlier statements, and the endorsements of its last vote. */
const report = v.object({ promise: statement, history: statements, endorsements: statements });
export type Report = v.InferOutput<typeof report>;

/** All that a learner needs to decide an instance. */
const decision = v.object({ votes: statements, proposals: v.array(proposal) });
export type Decision = v.InferOutput<typeof decision>;

/** `owners` have lanes in the instance `floor`. */
const floor = v.object({ floor: count, snapshot: bytes, owners: v.array(name), signatures: statements });
export type Floor = v.InferOutput<typeof floor>;

const instanceMessages = [
  message('proposal', { instance: count, proposal }),
  message('vote', { instance: count, vote: statement }),
  message('wishes', { instance: count, wishes: statements }),
  message('promise', { instance: count, report, fills: v.array(proposal) }),
  message('start', { instance: count, start: statement, reports: v.array(report), fills: v.array(proposal) }),
  message('endorsement', { instance: count, endorsement: statement }),
] as const;
export type InstanceMessage = v.InferOutput<(typeof instanceMessages)[number]>;

const schema = v.variant('type', [
  ...instanceMessages,
  message('submit', { record }),
  message('forward', { records: v.array(record) }),
  message('lagging', { next: count, floor: count }),
  message('decisions', { from: count, decisions: v.array(decision) }),
  message('floor', { floor }),
  message('floor-signature', { signature: statement }),
  message('ask-reach', { id: count, nonce: name }),
  message('reach', { id: count, reach: statement }),
]);
export type Message = v.InferOutput<typeof schema>;
export type MessageOf<Type extends Message['type']> = Extract<Message, { type: Type }>;

export const replicaService: Service<Message> = { name: 'byzantine', senders: 'nodes', schema };
