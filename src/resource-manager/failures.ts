// The errors with which a shard rolls a transaction back. None of them reveals anything that the transaction read, so
// they can be sent without a read fence.

import type { Failure } from '../protocol/shard-messages.js';

export const MAX_TRANSACTIONS = 20_000;

export const WOUNDED: Failure = {
  code: 'CONFLICT',
  message: 'An older transaction needed the same rows. Run this one again.',
};

export const LOST: Failure = {
  code: 'CONFLICT',
  message: 'The transaction lost touch with one of its shards, and was rolled back. Run it again.',
};

export const OVERDUE: Failure = {
  code: 'TIMEOUT',
  message: 'The deadline passed, and the transaction was rolled back. Raise timeoutMs.',
};

export const ABANDONED: Failure = {
  code: 'CANCELLED',
  message: 'The transaction was rolled back, because its client had lost its connections to the coordinator nodes.',
};

export const OVERLOADED: Failure = {
  code: 'LIMIT',
  message: `The shard already has ${MAX_TRANSACTIONS} transactions under way. Send fewer at once.`,
};

export const NO_ROOM_FOR_REQUEST: Failure = {
  code: 'LIMIT',
  message: 'The shard already holds too many large requests, so this one was rolled back. Send fewer at once.',
};

export const CROWDED_OUT: Failure = {
  code: 'TIMEOUT',
  message: 'The deadline passed behind other requests with large results. Send fewer at once, or raise timeoutMs.',
};

export const OUT_OF_TURN: Failure = {
  code: 'TIMEOUT',
  message:
    'The deadline passed behind earlier calls for the same keys, and the transaction was rolled back. Raise timeoutMs.',
};

export const CULPRIT: Failure = {
  code: 'LIMIT',
  message:
    'A data node went down while it ran this request, which has not committed and will not run again. Look for an endless loop, a crash or too much use of memory.',
};

export const NO_ROOM_TO_WAIT: Failure = {
  code: 'LIMIT',
  message:
    'The shard had no room to keep large results while their transaction waited for a lock, so it was rolled back. Send fewer at once.',
};

export const NO_ROOM_FOR_RESULT: Failure = {
  code: 'LIMIT',
  message: 'The shard remembers too many large results, so this was rolled back. Return less, or wait ten minutes.',
};

export const UNDONE: Failure = {
  code: 'CONFLICT',
  message: 'A shard of this transaction, or of one whose writes it may have seen, did not vote in time. Run it again.',
};
