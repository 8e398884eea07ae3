// The one writer of a continuous backup's folder. It adds to the last segment, and removes what retention no longer needs.

import * as fs from 'node:fs';
import { join } from 'node:path';
import { invariant } from '../../runtime/invariant.js';
import { makePrivateFolder, syncFolder } from '../../runtime/process/files.js';
import { lockFolder } from '../../runtime/process/folder-lock.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { shardPath } from '../shard-files.js';
import { fileOfLog, LogWriter } from './log-file.js';
import {
  type Base,
  type Cut,
  chainTo,
  filesOfBase,
  INDEX,
  readIndex,
  restorableIn,
  SEGMENT_NAME,
  type Segment,
  segmentFolder,
  writeIndex,
} from './segments.js';

/** A folder that has only these is new. */
const IGNORED_FILES = ['sprintdb.lock', 'lost+found', '.DS_Store', `${INDEX}.new`];
const SEGMENT_FILE = /^(log|shard-\d+)$/;

export class Store {
  readonly folder: string;
  readonly #unlock: () => void;
  #segments: readonly Segment[] = [];
  #log: LogWriter | undefined;

  constructor(folder: string) {
    if (fs.statSync(folder, { throwIfNoEntry: false })?.isDirectory() === false) {
      throw new SprintError('MISUSE', `${folder} is a file, and --follow needs a folder.`);
    }
    makePrivateFolder(folder);
    const namesIn = (): string[] => fs.readdirSync(folder).filter((name) => !IGNORED_FILES.includes(name));
    if (namesIn().length > 0 && !namesIn().some((name) => name === INDEX || SEGMENT_NAME.test(name))) {
      throw new SprintError('MISUSE', `${folder} holds other files, and no backup. Name a new or an empty folder.`);
    }
    this.folder = folder;
    this.#unlock = lockFolder(folder);
    try {
      if (namesIn().length === 0) writeIndex(folder, []);
      this.#segments = readIndex(folder);
      this.dropUnfinishedBases();
    } catch (error) {
      this.#unlock();
      throw error;
    }
  }

  get segments(): readonly Segment[] {
    return this.#segments;
  }

  /** The segments from the latest base on. It is empty while the last segment lacks the base that it needs. */
  get chain(): Segment[] {
    return chainTo(this.#segments, this.#segments.at(-1));
  }

  /** Throws if a file that the latest moment needs is missing or too short. It reads none of them. */
  checkSizes(): void {
    for (const segment of this.chain) {
      if (segment.base) filesOfBase(this.folder, segment);
      fileOfLog(this.folder, segment);
    }
  }

  append(shard: number, updates: Uint8Array): void {
    this.#openLog().append(shard, updates);
  }

  /** Makes the updates so far durable. They are all those before the cut. */
  commit(cut: Cut): void {
    const logBytes = this.#openLog().commit(cut.timeMs);
    this.#change(this.#last.number, { last: cut, logBytes });
  }

  /** Forgets the updates since the last `commit`. */
  rewind(): void {
    this.#log?.close();
    this.#log = undefined;
  }

  startSegment(cut: Cut, follows: boolean): Segment {
    const number = (this.#segments.at(-1)?.number ?? 0) + 1;
    const segment = { number, follows, first: cut, last: cut, logBytes: 0 };
    const home = segmentFolder(this.folder, segment);
    this.rewind();
    makePrivateFolder(home);
    this.#log = new LogWriter(this.folder, segment);
    syncFolder(home);
    this.#write([...this.#segments, segment]);
    return segment;
  }

  /** The files must be synced. */
  addBase({ number }: Segment, base: Base): void {
    syncFolder(segmentFolder(this.folder, { number }));
    this.#change(number, { base });
  }

  /** Removes the files of every base that was not completed, and the segments that are of no use without them. */
  dropUnfinishedBases(): void {
    const restorable = restorableIn(this.#segments);
    if (restorable.at(-1) !== this.#segments.at(-1)) this.rewind();
    this.#keep(restorable);
    for (const segment of restorable.filter(({ base }) => base === undefined)) {
      const home = segmentFolder(this.folder, segment);
      for (let shard = 0; shard < segment.first.shards; shard++) fs.rmSync(shardPath(home, shard), { force: true });
    }
  }

  /** Removes the segments that no moment from this one on needs. The latest base always stays. */
  forgetBefore(timeMs: number): void {
    const restorable = restorableIn(this.#segments);
    const oldestNeeded = restorable.find(({ last }) => last.timeMs >= timeMs) ?? restorable.at(-1);
    const [start] = chainTo(this.#segments, oldestNeeded);
    if (start && start !== this.#segments[0]) this.#keep(this.#segments.slice(this.#segments.indexOf(start)));
  }

  close(): void {
    this.rewind();
    this.#unlock();
  }

  get #last(): Segment {
    const last = this.#segments.at(-1);
    invariant(last, 'a log is written only after a segment has begun');
    return last;
  }

  #openLog(): LogWriter {
    this.#log ??= new LogWriter(this.folder, this.#last);
    return this.#log;
  }

  #change(number: number, change: Partial<Segment>): void {
    this.#write(this.#segments.map((segment) => (segment.number === number ? { ...segment, ...change } : segment)));
  }

  #write(segments: readonly Segment[]): void {
    writeIndex(this.folder, segments);
    this.#segments = segments;
  }

  #keep(segments: readonly Segment[]): void {
    const listed = (): Set<string> => new Set(this.#segments.map((segment) => segmentFolder(this.folder, segment)));
    const before = listed();
    this.#write(segments);
    const kept = listed();
    for (const entry of fs.readdirSync(this.folder, { withFileTypes: true })) {
      const path = join(this.folder, entry.name);
      if (kept.has(path)) continue;
      if (before.has(path) || isLeftover(entry, path)) fs.rmSync(path, { recursive: true, force: true });
    }
  }
}

/** Tells a segment that a killed writer has left from a user's own file or folder, whose name may be a date. */
function isLeftover(entry: fs.Dirent, path: string): boolean {
  if (!SEGMENT_NAME.test(entry.name) || !entry.isDirectory()) return false;
  return fs.readdirSync(path).every((name) => SEGMENT_FILE.test(name));
}
