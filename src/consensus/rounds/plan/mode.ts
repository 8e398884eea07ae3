// A mode is one way for records to reach the acceptors. The leader turns it into a plan for its round.

import type { NodeId } from '../../../runtime/network.js';

/** A coordinator that the leader is hearing from. */
export interface Candidate {
  readonly node: NodeId;
  readonly site: string;
  /** Whether the node is an acceptor that can vote now. */
  readonly votes: boolean;
}

/** The coordinators that place records in one lane of each instance. They take the records of the lane's site. */
export interface Lane {
  readonly site: string;
  readonly relays: NodeId[];
}

export interface Mode {
  /**
   * On the `relayed` route, an acceptor votes for what a majority of a lane's relays has sent it, and a majority of the
   * acceptors decides. On the `straight` route each acceptor is its own relay, and it takes a fast quorum to decide.
   */
  readonly route: 'relayed' | 'straight';
  /** Whether an instance is a history. Otherwise it has one value for each lane. */
  readonly hasHistories?: boolean;
  /** Who picks a value for the next step after a collision. */
  readonly recoverers: 'leader' | 'relays';
  /** See `Submitter.window`. */
  readonly window: number;
  /** Gives the lanes, or the reason why the mode cannot run now. The first candidate is the leader. */
  lanes(candidates: readonly Candidate[], acceptors: number): Lane[] | string;
}

/** One lane, for the records of every site. */
export function oneLane(relays: readonly Candidate[]): Lane[] {
  return [{ site: '', relays: relays.map(({ node }) => node) }];
}

/** One lane for each site, with at most this many of the site's coordinators as its relays. */
export function lanesBySite(candidates: readonly Candidate[], relaysPerSite: number): Lane[] {
  return [...new Set(candidates.map(({ site }) => site))].map((site) => {
    const local = candidates.filter((candidate) => candidate.site === site);
    return { site, relays: local.slice(0, relaysPerSite).map(({ node }) => node) };
  });
}
