// "Must come before" among transactions. Real time is a chain of instants, one for each transaction's
// end, so that it takes a few edges for each transaction and not one for each pair.

export class DependencyGraph {
  #edges = new Map();

  constructor(attempts) {
    const ended = attempts.filter(({ endedAt }) => Number.isFinite(endedAt)).sort((a, b) => a.endedAt - b.endedAt);
    const instants = ended.map(({ endedAt }) => ({ endedAt, isInstant: true }));
    for (const node of [...attempts, ...instants]) this.#edges.set(node, []);
    for (const [index, instant] of instants.entries()) {
      this.add(ended[index], instant, 'real time');
      if (index > 0) this.add(instants[index - 1], instant, 'real time');
    }
    for (const attempt of attempts) {
      const latest = instants.findLast(({ endedAt }) => endedAt < attempt.begunAt);
      if (latest) this.add(latest, attempt, 'real time');
    }
  }

  add(from, to, why) {
    if (from !== to) this.#edges.get(from).push({ from, to, why });
  }

  /** The edges of a short cycle, if there is any. */
  findCycle() {
    const suspects = this.#unsortable();
    const cycles = suspects.filter((node) => !node.isInstant).map((node) => this.#shortestCycleThrough(node));
    const [shortest] = cycles.filter(Boolean).sort((a, b) => a.length - b.length);
    return shortest?.filter(({ from }) => !from.isInstant);
  }

  /** The nodes that a topological sort leaves over: those on or behind a cycle. */
  #unsortable() {
    const waits = new Map([...this.#edges.keys()].map((node) => [node, 0]));
    for (const edges of this.#edges.values()) for (const { to } of edges) waits.set(to, waits.get(to) + 1);
    const sorted = [...waits.keys()].filter((node) => waits.get(node) === 0);
    for (const node of sorted) {
      for (const { to } of this.#edges.get(node)) {
        waits.set(to, waits.get(to) - 1);
        if (waits.get(to) === 0) sorted.push(to);
      }
    }
    return [...waits.keys()].filter((node) => waits.get(node) > 0);
  }

  #shortestCycleThrough(start) {
    const paths = new Map([[start, []]]);
    for (const [node, path] of paths) {
      for (const edge of this.#edges.get(node)) {
        if (edge.to === start) return [...path, edge];
        if (!paths.has(edge.to)) paths.set(edge.to, [...path, edge]);
      }
    }
    return undefined;
  }
}
