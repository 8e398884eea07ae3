// Reshards amid the workload. Pages and switches are made tiny, so that a few rows take as many steps as a large table.

import { RequestTable } from '#src/resource-manager/request-table.js';
import { PAGE } from '#src/resource-manager/storage/reshard/scan.js';
import { Switcher } from '#src/resource-manager/storage/reshard/switcher.js';
import { ReshardShards } from '#src/transaction-manager/reshard/shards.js';
import { SWITCH } from '#src/transaction-manager/reshard/transfer.js';
import { Violation } from './checker.js';

const MOST_SHARDS = 4;
const MOST_RESHARDS = 3;
const MOST_BURSTS = 40;
const MOST_TRIES = 5;
const EXCUSES = ['OUTCOME_UNKNOWN', 'TIMEOUT', 'UNAVAILABLE'];
const SIZES = { page: PAGE.rows, switch: SWITCH.rows };

/** Overrides under which every seed reshards, while short transactions write. */
export const RESHARDS_MOSTLY = {
  calls: { reshard: 3, statement: 5, procedure: 3, batch: 2, transaction: 1 },
  races: undefined,
  ids: [1, 2, 3, 4, 5],
};

const isUnderWay = ({ code, message }) => code === 'MISUSE' && /is under way/.test(message);

export class Reshards {
  /** The highest number of shards that any call has asked for. */
  most = 0;
  #random;
  #world;
  #leastShards;
  #begun = 0;
  #bursts = 0;

  constructor(random, world, leastShards = 1) {
    this.#leastShards = leastShards;
    this.#random = random;
    this.#world = world;
  }

  /** The clients keep working for as long as the call waits. Few of their calls would meet a switch otherwise. */
  async call({ db, client, options }, workload) {
    const random = this.#random;
    if (this.#begun >= MOST_RESHARDS) return;
    if (this.most === 0) [PAGE.rows, SWITCH.rows] = [random.pick([1, 3, 20]), random.pick([1, 10, 1000])];
    const count = random.integer(this.#leastShards, this.#leastShards + MOST_SHARDS - 1);
    this.most = Math.max(this.most, count);
    let isWaiting = true;
    const keepBusy = async () => {
      this.#begun++;
      while (isWaiting && this.#bursts++ < MOST_BURSTS) {
        workload.burst(1);
        await workload.think(client, random.pick([20, 60, 200]));
      }
    };
    let busy;
    try {
      await db.reshard(count, { timeoutMs: options.timeoutMs, onProgress: () => (busy ??= keepBusy()) });
      if (busy) this.#world.count('reshards');
    } catch (error) {
      if (!isUnderWay(error) && !EXCUSES.includes(error.code)) throw error;
    } finally {
      isWaiting = false;
    }
  }

  /** Waits for the reshard that a caller has left behind. Call it when the faults are repaired. */
  async close(db) {
    if (this.most === 0) return;
    // Just after a restart, the status knows only what the configuration says.
    for (let tries = 0; tries < MOST_TRIES; tries++) {
      const { reshard, shards } = await db.status();
      try {
        return await db.reshard(reshard?.to ?? shards.length);
      } catch (error) {
        if (!isUnderWay(error)) throw error;
        await this.#world.sleep(1000);
      }
    }
    throw new Violation('progress', 'a reshard is under way that the status does not show');
  }

  restoreSizes() {
    [PAGE.rows, SWITCH.rows] = [SIZES.page, SIZES.switch];
  }
}

/** A shard forgets at a switch how its requests ended, so that one which comes again is sent on to the slot's new shard. */
function forgetRequestsAtSwitches() {
  let switches = 0;
  const recordedAt = new WeakMap();
  function switchSlots(original, ...args) {
    switches++;
    original(...args);
  }
  function record(original, id, ...rest) {
    if (!recordedAt.has(this)) recordedAt.set(this, new Map());
    recordedAt.get(this).set(`${id.client} ${id.sequence}`, switches);
    original(id, ...rest);
  }
  function find(original, id) {
    return recordedAt.get(this)?.get(`${id.client} ${id.sequence}`) < switches ? 'new' : original(id);
  }
  return [
    [Switcher.prototype, 'switchSlots', switchSlots],
    [RequestTable.prototype, 'record', record],
    [RequestTable.prototype, 'find', find],
  ];
}

/** The transaction that switches the slots sends none of the rows that have changed since the page before it. */
function skipTheLastPage() {
  const stage = (original, catalog, count, work) =>
    original(catalog, count, (ask) =>
      work(async (shard, action) => (action.type === 'receive' ? null : ask(shard, action))),
    );
  return [[ReshardShards.prototype, 'stage', stage]];
}

export const RESHARD_BUGS = {
  'switch-before-the-last-update': { patches: skipTheLastPage(), mix: RESHARDS_MOSTLY },
  'resend-across-a-switch': {
    patches: forgetRequestsAtSwitches(),
    mix: { ...RESHARDS_MOSTLY, loss: 0.02, faults: { delay: 1, storm: 1 } },
  },
};
