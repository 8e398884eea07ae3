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

export const MAX_LANE_RECORDS = 256;
export const PAGE_INSTANCES = 256;
/** Enough for about 2,000 rounds of one instance, whose timeouts add up to nine days. */
const MAX_HISTORY = 4096;
const SIGNATURE_BYTES = 64;

interface Limits {
  readonly acceptors: number;
  readonly laneBytes: number;
}

/** A list has at most one item for each acceptor, unless it names another limit. Without limits, only types count. */
function shapesWithin(limits?: Limits) {
  const list = <Item>(item: v.GenericSchema<Item>, max?: number): v.GenericSchema<Item[]> =>
    limits ? v.pipe(v.array(item), v.maxLength(max ?? limits.acceptors)) : v.array(item);
  // Without the copy, a few bytes would keep their whole frame in memory.
  const copy = v.transform((view: Uint8Array): Uint8Array => Buffer.from(view));
  const blob = (max = Infinity): v.GenericSchema<Uint8Array> =>
    limits ? v.pipe(bytes, v.maxLength(max), copy) : bytes;

  const name = v.pipe(v.string(), v.maxLength(256));
  const signature = blob(SIGNATURE_BYTES);
  const statement: v.GenericSchema<Statement> = v.object({
    kind: v.picklist(KINDS),
    signer: name,
    instance: count,
    round: count,
    sequence: count,
    lanes: list(v.nullable(name)),
    signature,
  });
  const statements = list(statement);
  const record = v.object({ source: name, bytes: blob(limits?.laneBytes), signature });
  const anyRecords = list(record, MAX_LANE_RECORDS);
  const fitsLane = v.check((all: SignedRecord[]) => sizeOf(all) <= (limits?.laneBytes ?? Infinity));
  const records = limits ? v.pipe(anyRecords, fitsLane) : anyRecords;
  const proposal = v.object({ statement, absent: list(name), records });
  const proposals = list(proposal);
  const report = v.object({ promise: statement, history: list(statement, MAX_HISTORY), endorsements: statements });
  const decision = v.object({ votes: statements, proposals });
  // A snapshot is as large as its caller makes it, and is kept only if a quorum has signed its digest.
  const floor = v.object({ floor: count, snapshot: blob(), owners: list(name), signatures: statements });

  return v.variant('type', [
    message('proposal', { instance: count, proposal }),
    message('vote', { instance: count, vote: statement }),
    message('wishes', { instance: count, wishes: statements }),
    message('promise', { instance: count, report, fills: proposals }),
    message('start', { instance: count, start: statement, reports: list(report), fills: proposals }),
    message('endorsement', { instance: count, endorsement: statement }),
    message('submit', { record }),
    message('forward', { records }),
    message('lagging', { next: count, floor: count }),
    message('decisions', { from: count, decisions: list(decision, PAGE_INSTANCES) }),
    message('floor', { floor }),
    message('floor-signature', { signature: statement }),
    message('ask-reach', { id: count, nonce: name }),
    message('reach', { id: count, reach: statement }),
  ]);
}

function sizeOf(records: readonly SignedRecord[]): number {
  return records.reduce((sum, record) => sum + record.bytes.length, 0);
}

export type Message = v.InferOutput<ReturnType<typeof shapesWithin>>;
export type MessageOf<Type extends Message['type']> = Extract<Message, { type: Type }>;
export type InstanceMessage = Extract<Message, { instance: number }>;

/** A record with the signature of the node that submitted it. */
export interface SignedRecord {
  readonly source: string;
  readonly bytes: Uint8Array;
  readonly signature: Uint8Array;
}

/** A proposal with records is a fill. `absent` names the acceptors that its owner would give no lane. */
export type Proposal = MessageOf<'proposal'>['proposal'];

/** A promise. With trusted counters it needs the signer's earlier statements, and the endorsements of its last vote. */
export type Report = MessageOf<'promise'>['report'];

/** All that a learner needs to decide an instance. */
export type Decision = MessageOf<'decisions'>['decisions'][number];

/** `owners` have lanes in the instance `floor`. */
export type Floor = MessageOf<'floor'>['floor'];

export const replicaService: Service<Message> = { name: 'byzantine', senders: 'nodes', schema: shapesWithin() };

/**
 * Returns what rebuilds a message from its known fields, or refuses it if a part is larger than an honest node makes it.
 * The network lets unknown fields through and no signature covers them, so a replica uses only the rebuilt message.
 */
export function admission(limits: Limits): (received: Message) => Message | undefined {
  const schema = shapesWithin(limits);
  return (received) => {
    const result = v.safeParse(schema, received, { abortEarly: true });
    return result.success ? result.output : undefined;
  };
}
