// What one attempt at an interactive transaction is begun with.

export interface AttemptOptions {
  readonly session: string;
  readonly ageMs: number;
  readonly deadlineMs: number;
  readonly signal: AbortSignal | undefined;
  /** The transaction is known to write nothing, so shards need not reserve a log instance for its vote. */
  readonly readOnly: boolean;
  /** Whether the commit request may travel with the last round trip. */
  readonly commitsEarly: boolean;
  /** The transaction is an ordered call, so each shard starts it only in its turn. */
  readonly ordered?: true;
  readonly state: { readonly foreignKeys: boolean };
  /** Called once, when the session is free for another transaction. Only clean-up requests may follow. */
  readonly ended: (outcomeKnown: boolean) => void;
}
