// Logs slow statements. The log holds no row data, so it gets no parameters, and every literal becomes a "?".

import { DEFAULT_SLOW_STATEMENT_MS } from '../../protocol/inspection-messages.js';
import { labelOf, type NodeId } from '../../runtime/network.js';
import type { Runtime } from '../../runtime/runtime.js';

const MAX_LINES_PER_SECOND = 20;

/**
 * Comments and names are matched only so that no literal is seen inside them. The text may have been cut short, or be
 * no valid SQL, so a string that is never closed counts as one.
 */
const PIECES =
  /(--.*|\/\*[\s\S]*?(?:\*\/|$)|"[^"]*"|`[^`]*`|\[[^\]]*\]|\?\d+|(?![xX]')[a-zA-Z_:@$\u0080-\uffff][\w$\u0080-\uffff]*)|[xX]?(?:'[^']*(?:'|$))+|\.?\d(?:[eE][+-]|[\w.])*/g;

export function withoutLiterals(sql: string): string {
  return sql.replace(PIECES, (_, kept: string | undefined) => kept ?? '?');
}

interface Circumstances {
  /** It is absent for a statement that its client has timed. */
  readonly shard?: number;
  readonly id?: string;
  readonly rows?: number;
  readonly error?: string | undefined;
}

export class SlowLog {
  thresholdMs = DEFAULT_SLOW_STATEMENT_MS;
  readonly #runtime: Runtime;
  #secondEndsMs = 0;
  #lines = 0;
  #omitted = 0;

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  /** Call it only if `ms` has reached the threshold. */
  write(
    event: 'a slow statement' | 'a long wait for a lock',
    text: string,
    ms: number,
    client: NodeId,
    more: Circumstances,
  ): void {
    const nowMs = this.#runtime.clock.nowMs();
    if (nowMs >= this.#secondEndsMs) {
      this.#secondEndsMs = nowMs + 1000;
      this.#lines = 0;
    }
    if (++this.#lines > MAX_LINES_PER_SECOND) {
      this.#omitted++;
      return;
    }
    const fields = { statement: withoutLiterals(text), ms: Math.round(ms), client: labelOf(client), ...more };
    this.#runtime.logger.warn(this.#omitted > 0 ? { ...fields, omitted: this.#omitted } : fields, event);
    this.#omitted = 0;
  }
}
