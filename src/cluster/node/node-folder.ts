// The folder of a node or of an embedded database: locked while it is open, and marked with the settings
// that its contents depend on.
//
//   sprintdb.json   the mark          store/     the node's Disk
//   sprintdb.lock   the lock          scratch/   emptied at every start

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
const MARK_FILE = 'sprintdb.json';

const markShape = v.object({
  format: v.literal(FORMAT),
  node: v.string(),
  shards: count,
  termination: v.string(),
  acceptors: v.array(v.string()),
  /** The cluster's, on a node that has no log of its own to keep it in. */
  identity: v.optional(v.string()),
});

type Mark = v.InferOutput<typeof markShape>;

const REMEDIES = {
  node: 'A folder belongs to one node or one embedded database: choose another.',
  shards: 'To change it, take a backup and restore that into an empty database.',
  termination: 'To change it, take a backup and restore that into an empty cluster.',
  acceptors:
    'A log node can move to another address under its old name. Any other change needs a backup and a restore.',
} as const;

function readMark(folder: string): Mark | undefined {
  const path = join(folder, MARK_FILE);
  if (!existsSync(path)) return undefined;
  const mark = v.safeParse(v.pipe(v.string(), v.parseJson()), readFileSync(path, 'utf8')).output;
  if (v.is(markShape, mark)) return mark;
  if (v.is(v.object({ format: count }), mark) && mark.format > FORMAT) {
    throw new SprintError(
      'CONFIG',
      `${folder} has format ${mark.format}, and this release reads format ${FORMAT}. Use a newer release of SprintDB.`,
    );
  }
  throw new SprintError('CONFIG', `${path} is damaged. Delete that one file, and start with the settings of before.`);
}

/** Throws if the folder was written under settings that cannot change. */
export function checkFolder(folder: string, node: string, topology: Topology): void {
  const mark = readMark(folder);
  if (!mark) return;
  const wanted = { ...topology, node };
  for (const key of ['node', 'shards', 'termination', 'acceptors'] as const) {
    const [was, is] = [JSON.stringify(mark[key]), JSON.stringify(wanted[key])];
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
  #mark: Mark | undefined;

  /** Creates the folder if need be, and locks it. */
  constructor(path: string) {
    this.path = resolve(path);
    this.store = join(this.path, 'store');
    this.scratch = join(this.path, 'scratch');
    try {
      for (const folder of [this.store, this.scratch]) makePrivateFolder(folder);
      this.#mark = readMark(this.path);
      this.release = lockFolder(this.path);
    } catch (error) {
      if (error instanceof SprintError) throw error;
      const message = `${this.path} must be a folder that can be written: ${(error as Error).message}`;
      throw explainFullDisk(error, this.path) ?? new SprintError('CONFIG', message, { cause: error });
    }
  }

  get shards(): number | undefined {
    return this.#mark?.shards;
  }

  get identity(): string | undefined {
    return this.#mark?.identity;
  }

  /** Marks a new folder with these settings, and refuses an old one that has others. */
  claim(node: string, topology: Topology): void {
    checkFolder(this.path, node, topology);
    const { shards, termination, acceptors } = topology;
    if (!this.#mark) this.#write({ format: FORMAT, node, shards, termination, acceptors: [...acceptors] });
  }

  join(identity: string): void {
    if (this.#mark) this.#write({ ...this.#mark, identity });
  }

  #write(mark: Mark): void {
    replaceFile(join(this.path, MARK_FILE), `${JSON.stringify(mark, null, 2)}\n`);
    this.#mark = mark;
  }
}
