// The valid proposals of one instance that this replica has seen, and what a decided map of them means.

import type { NodeId } from '../../runtime/network.js';
import type { ReplicaContext } from './context.js';
import { digestOf } from './keyring.js';
import { type Decision, type Lanes, type Proposal, type SignedRecord, SKIP } from './messages.js';
import type { Rules } from './rules.js';

/** The text that a submitter signs. */
export function recordText(bytes: Uint8Array): string {
  return `record ${digestOf(bytes)}`;
}

export function isSubmitted({ submitters, keyring }: ReplicaContext, record: SignedRecord): boolean {
  return (
    submitters.includes(record.source) && keyring.verify(record.source, recordText(record.bytes), record.signature)
  );
}

/** What stands for a proposal in a map. */
export function laneOf(owner: NodeId, absent: readonly NodeId[], records: readonly SignedRecord[]): string {
  if (records.length === 0) return SKIP;
  return digestOf(JSON.stringify([owner, absent, records.map(({ bytes }) => digestOf(bytes))]));
}

export const isFill = ({ records }: Proposal): boolean => records.length > 0;

export function recordsOf({ proposals }: Decision): Uint8Array[] {
  return proposals.flatMap(({ records }) => records.map(({ bytes }) => bytes));
}

/**
 * The owners of the instance after a decision: all acceptors but those that every fill names as absent. More than f
 * always remain, so one is honest, and its backlog gives each sender a turn however many records the liars send.
 */
export function ownersAfter({ members, faults }: Rules, owners: readonly NodeId[], decision: Decision): NodeId[] {
  const fills = decision.proposals.filter(isFill);
  if (fills.length === 0) return [...owners];
  const present = members.filter((member) => fills.some(({ absent }) => !absent.includes(member)));
  return present.length > faults ? present : [...members];
}

export class Proposals {
  readonly owners: readonly NodeId[];
  readonly #context: ReplicaContext;
  readonly #instance: number;
  /** The first proposal that came from each owner. */
  readonly #direct = new Map<NodeId, Proposal>();
  /** By digest. A lying owner can have several, which come with promises and starts. */
  readonly #fills = new Map<string, Proposal>();

  constructor(context: ReplicaContext, instance: number, owners: readonly NodeId[]) {
    this.#context = context;
    this.#instance = instance;
    this.owners = owners;
  }

  /** The map that the owners' own messages make. An acceptor that owns no lane skips. */
  get direct(): Lanes {
    return this.#context.rules.members.map((member) =>
      this.owners.includes(member) ? (this.#direct.get(member)?.statement.lanes[0] ?? null) : SKIP,
    );
  }

  get hasFill(): boolean {
    return this.#fills.size > 0;
  }

  get silentOwners(): NodeId[] {
    return this.owners.filter((owner) => !this.#direct.has(owner));
  }

  directOf(owner: NodeId): Proposal | undefined {
    return this.#direct.get(owner);
  }

  /** Returns whether the proposal is valid, and its owner's first. */
  addDirect(proposal: Proposal): boolean {
    const { signer } = proposal.statement;
    if (this.#direct.has(signer) || !this.#isValid(proposal)) return false;
    this.#direct.set(signer, proposal);
    this.#addFill(proposal);
    return true;
  }

  /** Takes in the fills that a map names, from among those offered. Returns false, and keeps none, if one is missing. */
  addFills(lanes: Lanes, offered: readonly Proposal[]): boolean {
    const unknown = lanes.flatMap((digest) => (digest && !this.#fills.has(digest) ? [digest] : []));
    for (const digest of unknown) {
      const fill = offered.find(({ statement }) => statement.lanes[0] === digest);
      if (fill && this.#isValid(fill)) this.#addFill(fill);
    }
    if (this.fillsOf(lanes)) return true;
    for (const digest of unknown) this.#fills.delete(digest);
    return false;
  }

  /** The fills of a map in lane order, unless one is unknown or stands in another owner's lane. */
  fillsOf(lanes: Lanes): Proposal[] | undefined {
    const fills: Proposal[] = [];
    for (const [lane, digest] of lanes.entries()) {
      if (!digest) continue;
      const fill = this.#fills.get(digest);
      if (!fill || fill.statement.signer !== this.#context.rules.members[lane]) return undefined;
      fills.push(fill);
    }
    return fills;
  }

  #addFill(proposal: Proposal): void {
    const [digest] = proposal.statement.lanes;
    if (digest) this.#fills.set(digest, proposal);
  }

  #isValid({ statement, absent, records }: Proposal): boolean {
    const { rules } = this.#context;
    const { signer } = statement;
    if (!this.owners.includes(signer)) return false;
    const lanes = [laneOf(signer, absent, records)];
    return (
      rules.verify(statement, { kind: 'proposal', instance: this.#instance, round: 0, lanes }) &&
      records.every((record) => isSubmitted(this.#context, record))
    );
  }
}
