// The bounds that both log services keep to, so that neither wins a comparison by a constant.

const MEGABYTE = 1024 * 1024;

/** A longer vote is cut, even if an instance could hold more: one huge value would hold up all behind it. */
export const MAX_PART_BYTES = MEGABYTE / 2;

/** What an incarnation may have sent that is not yet decided. */
export const MAX_IN_FLIGHT_BYTES = 8 * MEGABYTE;

/** A page of updates ends with the vote that takes it past this size. */
export const UPDATE_PAGE_BYTES = 4 * MEGABYTE;

/** Logged when a vote aborts for that reason: its updates can be split, but not its list of participants. */
export const TOO_MANY_PARTICIPANTS =
  'aborted a transaction with too many shards for one proposal: raise maxProposalBytes';

export function isCongested(waitingRequests: number, waitingBytes: number): boolean {
  return waitingRequests > 20_000 || waitingBytes > 16 * MEGABYTE;
}
