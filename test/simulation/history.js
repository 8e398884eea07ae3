// What clients did to append-only lists, and what they were told. Every appended value is unique, so
// a list that was read names the transactions that wrote it, in their order.

/** One run of a transaction. A rerun is another one, with other values. */
class Attempt {
  /**
   * 'aborted': it did not commit, and what it read was provisional.
   * 'answered': it did not commit, but its client got a final answer that rests on what it read.
   * 'unknown': it may have committed. 'committed': its client was told so.
   */
  status = 'aborted';
  steps = [];
  endedAt = Number.POSITIVE_INFINITY;
  #tick;

  constructor(name, tick) {
    this.name = name;
    this.#tick = tick;
    this.begunAt = tick();
  }

  append(key, value) {
    this.steps.push({ type: 'append', key, value });
    return this;
  }

  read(key, list) {
    this.steps.push({ type: 'read', key, list });
    return this;
  }

  /** It found the list longer than `length`, without seeing what was in it. */
  longer(key, length) {
    this.steps.push({ type: 'longer', key, length });
    return this;
  }

  /** Replaces what was predicted of some steps of lists.js with what they gave: rows, or results with rows. */
  observe(steps, results) {
    this.steps = [];
    for (const [index, step] of steps.entries()) step.record(this, results[index].rows ?? results[index]);
    return this;
  }

  /** From here on it may commit, even if its client is never heard from again. */
  submit() {
    this.status = 'unknown';
    return this;
  }

  end(status) {
    this.status = status;
    this.endedAt = this.#tick();
    return this;
  }
}

export class History {
  attempts = [];
  #time = 0;

  begin(label = '') {
    const attempt = new Attempt(`T${this.attempts.length}${label && ` (${label})`}`, () => this.#time++);
    this.attempts.push(attempt);
    return attempt;
  }
}
