// Deploys new procedures during a chaos run. Each version has one procedure more than TPC-C, which returns the version's
// number. A client keeps calling it on every shard in one transaction, to see that versions never mix or go back.

import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Database, SprintError } from 'sprintdb';
import { atExit } from '../../src/runtime/process/at-exit.js';
import type { Defer } from '../../src/tools/harness/scoped.js';
import { type Check, verdict } from '../checks/conditions.js';
import type { Timeline } from './timeline.js';

const WATCH_PERIOD_MS = 200;
const DEPLOY_MS = 120_000;
const MAX_TRIES = 5;
const MAX_PROBLEMS = 10;

const MODULE = `
import { procedure } from ${JSON.stringify(import.meta.resolve('sprintdb'))};
import { number } from './number.mjs';
export const chaos_version = procedure({ key: (key) => key, run: () => number });
`;

export class Deploys {
  readonly #folder = mkdtempSync(join(tmpdir(), 'sprintdb-'));
  /** The path to add to the cluster's procedures. */
  readonly module = join(this.#folder, 'procedures.mjs');
  readonly #problems: string[] = [];
  #deployed = 0;

  constructor(defer: Defer) {
    defer(atExit(() => rmSync(this.#folder, { recursive: true, force: true })));
    writeFileSync(this.module, MODULE);
    this.#write(0);
  }

  /** Every data node must be up. */
  async deploy(db: Database, timeline: Timeline): Promise<void> {
    const number = this.#deployed + 1;
    this.#write(number);
    timeline.note(`deploy version ${number}`);
    for (let tries = 1; this.#deployed < number; tries++) {
      try {
        await db.deploy({ timeoutMs: DEPLOY_MS });
        this.#deployed = number;
      } catch (error) {
        // A log node that has just come back may not yet have heard that the data nodes are up.
        if (!(error instanceof SprintError && error.code === 'UNAVAILABLE') || tries === MAX_TRIES) throw error;
      }
    }
    timeline.note(`version ${number} is deployed`);
  }

  async watch(db: Database, stop: AbortSignal): Promise<void> {
    for (; !stop.aborted; await sleep(WATCH_PERIOD_MS)) await this.#look(db);
  }

  async check(db: Database): Promise<Check> {
    await this.#look(db);
    const claim = `no transaction mixed versions of the procedures or ran a replaced one (deploys: ${this.#deployed})`;
    return verdict('deploys', claim, this.#problems);
  }

  async #look(db: Database): Promise<void> {
    const deployed = this.#deployed;
    const calls = (await db.status()).shards.map(({ id }) => ['chaos_version', id] as const);
    const numbers = await db.callAll<number[]>(calls, { timeoutMs: DEPLOY_MS });
    if (numbers.every((number) => number === numbers[0] && number >= deployed)) return;
    if (this.#problems.length < MAX_PROBLEMS)
      this.#problems.push(`after deploy ${deployed}, a transaction ran ${numbers}`);
  }

  #write(number: number): void {
    writeFileSync(join(this.#folder, 'number.mjs'), `export const number = ${number};\n`);
  }
}
