// Where a cluster's logs lie under its prefix. docs/formats.md describes each key.

import { type KeyRange, padded } from './requests.js';

/** The range of all the keys in a folder, whose name ends in a slash. */
export function within(folder: string): KeyRange {
  return { from: folder, below: `${folder.slice(0, -1)}0` };
}

/** The floor, the leader and the snapshot are neighbours in that order, so one read can take them together. */
export class LogKeys {
  /** Its revision is the current leadership. */
  readonly leader: string;
  readonly floor: string;
  readonly snapshot: string;
  readonly values: string;
  readonly marks: string;
  /** No key, but a name in the archive: see `Truncation`. */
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

/** Written beside a value now and then, to spare a successor, and whoever measures the log, from reading all of it. */
export interface ProgressMark {
  readonly decidedBelow: number;
  /** Of the values since the previous mark. */
  readonly bytes: number;
}

export function formatMark({ decidedBelow, bytes }: ProgressMark): string {
  return `${decidedBelow} ${bytes}`;
}

export function parseMark(value: Buffer): ProgressMark {
  const [decidedBelow, bytes] = value.toString().split(' ');
  return { decidedBelow: Number(decidedBelow), bytes: Number(bytes) };
}
