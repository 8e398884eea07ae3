// Hears what every follower and reader of one log is told, and fails if that breaks the contract in broadcast.ts.

import assert from 'node:assert/strict';
import { bytesOf, textOf } from '../support/log-cluster.js';

const recordsIn = (text) => text.match(/<[^<>]*>/g) ?? [];
const keyIn = (record) => record.match(/^<(\d*):/)[1];

export const snapshotAt = (floor) => bytesOf(`floor ${floor}`);

export class Witness {
  /** The text of each instance that anybody has been told of. */
  decisions = new Map();
  /** The first instance from which on nobody has been told anything. */
  top = 0;
  /** The highest floor that anybody has asked for. */
  floor = 0;
  #submitted = new Set();
  #decided = new Set();
  /** For each instance that nobody knows to be closed, the lists that followers have foreseen. */
  #foreseen = new Map();

  /** A new record, which spells out its key. */
  record(key, sizeBytes = 0) {
    const record = `${`<${key ?? ''}:${this.#submitted.size}`.padEnd(sizeBytes, '.')}>`;
    this.#submitted.add(record);
    return record;
  }

  hasDecided(record) {
    return this.#decided.has(record);
  }

  decided(node, instance, value) {
    const text = textOf(value);
    const known = this.decisions.get(instance);
    if (known !== undefined) return assert.equal(text, known, `${node} disagrees on instance ${instance}`);
    const records = recordsIn(text);
    assert.equal(records.filter((record) => this.#submitted.has(record)).join(''), text, 'only records are decided');
    for (const record of records) this.#decided.add(record);
    this.decisions.set(instance, text);
    this.top = Math.max(this.top, instance + 1);
    for (const list of this.#foreseen.get(instance) ?? []) this.#checkForeseen(instance, list);
    this.#foreseen.delete(instance);
  }

  /** `list` has all that one follower has foreseen in the instance. */
  foreseen(instance, list) {
    if (this.decisions.has(instance)) this.#checkForeseen(instance, list);
    else this.#foreseen.set(instance, (this.#foreseen.get(instance) ?? new Set()).add(list));
  }

  /** Whether a record has been foreseen in an instance that nobody has delivered since. */
  get awaitsClosing() {
    return this.#foreseen.size > 0;
  }

  truncated(instance, { floor, snapshot }) {
    assert.ok(instance < floor && floor <= this.floor, 'only what was truncated is missing');
    assert.equal(textOf(snapshot), textOf(snapshotAt(floor)));
  }

  #checkForeseen(instance, list) {
    const records = recordsIn(this.decisions.get(instance));
    const keyless = records.findIndex((record) => keyIn(record) === '');
    const commuting = keyless < 0 ? records : records.slice(0, keyless);
    for (const key of new Set(list.map(keyIn))) {
      const [foreseen, closed] = [list, commuting].map((some) => some.filter((record) => keyIn(record) === key));
      assert.deepEqual(closed.slice(0, foreseen.length), foreseen, `instance ${instance} disagrees with foresight`);
    }
  }
}
