// The folder of a node or of an embedded database. It is locked while it is open, and its manifest records the settings
// that its contents depend on. It holds:
//
// - sprintdb.json, the manifest
// - sprintdb.lock, the lock
// - store/, the node's `Disk`
// - scratch/, which is emptied at every start

import { existsSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import * as v from 'valibot';
import { explainFullDisk } from '../../runtime/full-disk.js';
import { makePrivateFolder, replaceFile } from '../../runtime/process/files.js';
import { lockFolder } from '../../runtime/process/folder-lock.js';
import { count } from '../../runtime/shapes.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Topology } from '../topology.js';

const FORMAT = 1;
const MANIFEST_FILE = 'sprintdb.json';

const manifestShape = v.object({
  format: v.literal(FORMAT),
  node: v.string(),
  shards: count,
  termination: v.string(),
  acceptors: v.array(v.string()),
  /** The acceptors of each log group, if there are several. */
  groups: v.optional(v.array(v.array(v.string()))),
  /** The cluster's identity. The acceptors of group 0 keep it in their log instead. */
  identity: v.optional(v.string()),
});

type Manifest = v.InferOutput<typeof manifestShape>;

const REMEDIES = {
  node: 'A folder belongs to one node or one embedded database: choose another.',
  shards:
    'That setting is the number at creation, and stays. Use "sprintdb reshard" or db.reshard to change the number.',
  termination: 'To change it, take a backup and restore that into an empty cluster.',
  groups:
    'The log groups are fixed once there is data. To change them, take a backup and restore that into an empty cluster.',
  acceptors:
    'A log node can move to another address under its old name. Any other change needs a backup and a restore.',
} as const;

function readManifest(folder: string): Manifest | undefined {
  const path = join(folder, MANIFEST_FILE);
  if (!existsSync(path)) return undefined;
  const manifest = v.safeParse(v.pipe(v.string(), v.parseJson()), readFileSync(path, 'utf8')).output;
  if (v.is(manifestShape, manifest)) return manifest;
  if (v.is(v.object({ format: count }), manifest) && manifest.format > FORMAT) {
    throw new SprintError(
      'CONFIG',
      `${folder} has format ${manifest.format}, and this release reads format ${FORMAT}. Use a newer release of SprintDB.`,
    );
  }
  throw new SprintError('CONFIG', `${path} is damaged. Delete that one file, and start with the settings of before.`);
}

function manifestOf(node: string, { shards, termination, acceptors, groups }: Topology): Manifest {
  const grouped = groups && { groups: groups.map((group) => [...group.acceptors]) };
  return { format: FORMAT, node, shards, termination, acceptors: [...acceptors], ...grouped };
}

/** Throws if the folder was written under settings that cannot change. */
export function checkFolder(folder: string, node: string, topology: Topology): void {
  const manifest = readManifest(folder);
  if (!manifest) return;
  const wanted = manifestOf(node, topology);
  for (const key of ['node', 'shards', 'termination', 'groups', 'acceptors'] as const) {
    const [was, is] = [manifest[key], wanted[key]].map((value) => JSON.stringify(value) ?? 'one group');
    if (was === is) continue;
    throw new SprintError(
      'CONFIG',
      `"${key}" is ${is}, but the data in ${folder} was written with ${was}. ${REMEDIES[key]}`,
    );
  }
}

export class NodeFolder {
  readonly path: string;
  readonly store: string;
  readonly scratch: string;
  readonly release: () => void;
  #manifest: Manifest | undefined;

  /** Creates the folder if need be, and locks it. */
  constructor(path: string) {
    this.path = resolve(path);
    this.store = join(this.path, 'store');
    this.scratch = join(this.path, 'scratch');
    try {
      for (const folder of [this.store, this.scratch]) makePrivateFolder(folder);
      this.#manifest = readManifest(this.path);
      this.release = lockFolder(this.path);
    } catch (error) {
      if (error instanceof SprintError) throw error;
      const message = `${this.path} must be a folder that can be written: ${(error as Error).message}`;
      throw explainFullDisk(error, this.path) ?? new SprintError('CONFIG', message, { cause: error });
    }
  }

  get shards(): number | undefined {
    return this.#manifest?.shards;
  }

  get identity(): string | undefined {
    return this.#manifest?.identity;
  }

  /** Writes the manifest of a new folder. Throws if an existing folder was written with other settings. */
  initializeOrCheck(node: string, topology: Topology): void {
    checkFolder(this.path, node, topology);
    if (!this.#manifest) this.#write(manifestOf(node, topology));
  }

  /** Records which cluster this node has joined. */
  recordIdentity(identity: string): void {
    if (this.#manifest) this.#write({ ...this.#manifest, identity });
  }

  #write(manifest: Manifest): void {
    replaceFile(join(this.path, MANIFEST_FILE), `${JSON.stringify(manifest, null, 2)}\n`);
    this.#manifest = manifest;
  }
}
