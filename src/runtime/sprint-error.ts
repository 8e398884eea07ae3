/** A transaction that fails with `OUTCOME_UNKNOWN` may have committed. With any other code, it has not. */
export type ErrorCode =
  | `SQLITE_${string}`
  | 'UNSUPPORTED'
  | 'CONFLICT'
  | 'TIMEOUT'
  | 'CANCELLED'
  | 'UNAVAILABLE'
  | 'LIMIT'
  | 'OUTCOME_UNKNOWN'
  | 'PROCEDURE'
  | 'AUTH'
  | 'CONFIG'
  | 'MISUSE';

/** Every error that SprintDB reports. The message names the cause and the remedy. */
export class SprintError extends Error {
  override readonly name = 'SprintError';
  readonly code: ErrorCode;
  /** Set for `OUTCOME_UNKNOWN`: the id to pass to `db.outcome`. */
  declare readonly transactionId?: string;

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown; transactionId?: string }) {
    super(message, options);
    this.code = code;
    if (options?.transactionId !== undefined) this.transactionId = options.transactionId;
  }
}
