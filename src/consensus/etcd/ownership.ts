// Ties a cluster to its etcd prefix. A key under the prefix names the owning cluster, and a note in the log nodes'
// archive records that the key was written. So if either side is replaced by an empty or a foreign one, the engine
// refuses to start. A log and checkpoints that do not belong together would give wrong answers.

import * as v from 'valibot';
import type { Runtime } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Archive } from '../archive/archive.js';
import { NO_VALUE } from '../consensus.js';
import type { Gateway } from './gateway.js';
import { readNote, writeNote } from './notes.js';
import { get, isAbsent, put, readKeys, transact } from './requests.js';

const FORMAT_VERSION = 1;
const CLAIM_NAME = 'etcd';

const ownerSchema = v.pipe(v.string(), v.parseJson(), v.object({ format: v.number(), cluster: v.string() }));

export class Ownership {
  readonly key: string;
  readonly #prefix: string;
  readonly #gateway: Gateway;

  constructor(prefix: string, gateway: Gateway) {
    this.key = `${prefix}/owner`;
    this.#prefix = prefix;
    this.#gateway = gateway;
  }

  /**
   * Claims the prefix, or checks an earlier claim. Returns the value of the owner key, an error if the prefix is not
   * this cluster's, or undefined if the engine was closed first.
   */
  async claim(runtime: Runtime, archive: Archive, isOpen: () => boolean): Promise<string | SprintError | undefined> {
    const claimed = await readNote(archive, CLAIM_NAME);
    const own = JSON.stringify({ format: FORMAT_VERSION, cluster: archive.cluster });
    const always = (): boolean => true;
    const found = await readKeys(this.#gateway, [this.key], always);
    if (!found) return undefined;
    let owner = found.get(this.key)?.value.toString();
    if (owner === undefined && !claimed) {
      const transaction = { compare: [isAbsent(this.key)], success: [put(this.key, own)], failure: [get(this.key)] };
      const outcome = await transact(this.#gateway, transaction, always);
      if (!outcome) return undefined;
      owner = outcome.succeeded ? own : outcome.found[0]?.[0]?.value.toString();
    }
    if (owner !== own) return this.refusal(owner);
    if (claimed) return own;
    return (await writeNote(runtime, archive, CLAIM_NAME, { version: 1, metadata: NO_VALUE }, isOpen))
      ? own
      : undefined;
  }

  /** The error for an owner key that is absent or names another cluster. */
  refusal(owner: string | undefined): SprintError {
    const subject = `The etcd prefix ${this.#prefix}`;
    const parsed = v.safeParse(ownerSchema, owner);
    let message = `${subject} belongs to another SprintDB cluster, or to one whose log nodes have all lost their folders. Give a new cluster a prefix of its own.`;
    if (owner === undefined) {
      message = `${subject} no longer holds this cluster's log. Check "consensus.prefix" and "consensus.endpoints"; if etcd lost its data, restore a backup into a new cluster.`;
    } else if (parsed.success && parsed.output.format > FORMAT_VERSION) {
      message = `${subject} has format ${parsed.output.format}, and this release reads format ${FORMAT_VERSION}. Run the release of SprintDB that wrote it, or a later one.`;
    }
    return new SprintError('CONFIG', message);
  }
}
