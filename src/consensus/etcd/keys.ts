// The names of the etcd keys that hold a cluster's logs. docs/formats.md describes each key.

import { type KeyRange, padded } from './requests.js';

/** The range of all keys that begin with `folder`, which must end in a slash. */
export function within(folder: string): KeyRange {
  return { from: folder, below: `${folder.slice(0, -1)}0` };
}

/**
 * The keys of one log. Its floor, leader and snapshot keys sort next to each other, so one range read can get them
 * together.
 */
export class LogKeys {
  /** The revision of this key identifies the current leader. */
  readonly leader: string;
  readonly floor: string;
  readonly snapshot: string;
  readonly values: string;
  readonly marks: string;
  /** Not an etcd key, but the name of a note in the archive. See truncation.ts. */
  readonly floorNote: string;

  constructor(prefix: string, log: string) {
    const name = encodeURIComponent(log);
    this.leader = `${prefix}/logs/${name}/leader`;
    this.floor = `${prefix}/logs/${name}/floor`;
    this.snapshot = `${prefix}/logs/${name}/snapshot`;
    this.values = `${prefix}/logs/${name}/values/`;
    this.marks = `${allMarks(prefix)}${name}/`;
    this.floorNote = `etcd-floor-${name}`;
  }

  value(instance: number): string {
    return this.values + padded(instance);
  }

  mark(instance: number): string {
    return this.marks + padded(instance);
  }
}

export function allMarks(prefix: string): string {
  return `${prefix}/marks/`;
}

/**
 * A summary that the leader writes together with a value now and then. It saves a new leader, and a caller that
 * measures the log, from reading every value.
 */
export interface ProgressMark {
  readonly decidedBelow: number;
  /** The size of the values written since the previous mark. */
  readonly bytes: number;
}

export function formatMark({ decidedBelow, bytes }: ProgressMark): string {
  return `${decidedBelow} ${bytes}`;
}

export function parseMark(value: Buffer): ProgressMark {
  const [decidedBelow, bytes] = value.toString().split(' ');
  return { decidedBelow: Number(decidedBelow), bytes: Number(bytes) };
}
