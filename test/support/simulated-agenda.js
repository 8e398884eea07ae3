// Events in order of virtual time, and in order of scheduling within one instant: a binary heap.

const before = (a, b) => a.atMs < b.atMs || (a.atMs === b.atMs && a.order < b.order);

export class SimulatedAgenda {
  #heap = [];
  #scheduled = 0;

  get nextMs() {
    return this.#heap.length > 0 ? this.#heap[0].atMs : Number.POSITIVE_INFINITY;
  }

  /** Setting the event's `run` to undefined cancels it. */
  add(atMs, process, run) {
    const event = { atMs, order: this.#scheduled++, process, run };
    const heap = this.#heap;
    let index = heap.length;
    while (index > 0 && before(event, heap[(index - 1) >> 1])) {
      heap[index] = heap[(index - 1) >> 1];
      index = (index - 1) >> 1;
    }
    heap[index] = event;
    return event;
  }

  take() {
    const heap = this.#heap;
    const first = heap[0];
    const last = heap.pop();
    if (heap.length === 0) return first;
    let index = 0;
    for (let child = 1; child < heap.length; child = 2 * index + 1) {
      if (child + 1 < heap.length && before(heap[child + 1], heap[child])) child++;
      if (before(last, heap[child])) break;
      heap[index] = heap[child];
      index = child;
    }
    heap[index] = last;
    return first;
  }
}
