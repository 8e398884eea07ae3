// The limits that both implementations of the log service observe. They are shared so that a comparison of the two
// measures the protocols, and not a difference in tuning.

const MEGABYTE = 1024 * 1024;

export const MAX_SHARDS = 1024;

/**
 * A longer vote is split, even if an instance could hold more, because one huge value would delay all those behind it.
 */
export const MAX_PART_BYTES = MEGABYTE / 2;

/** How many bytes an incarnation may have sent that are not yet decided. */
export const MAX_IN_FLIGHT_BYTES = 8 * MEGABYTE;

/** A page of updates ends with the vote that takes it past this size. */
export const UPDATE_PAGE_BYTES = 4 * MEGABYTE;

/**
 * The warning for a vote that aborts because its list of participants, which cannot be split, does not fit in an
 * instance.
 */
export const TOO_MANY_PARTICIPANTS =
  'aborted a transaction with too many shards for one proposal: raise maxProposalBytes';

export function isCongested(waitingRequests: number, waitingBytes: number): boolean {
  return waitingRequests > 20_000 || waitingBytes > 16 * MEGABYTE;
}
