// The folder of a continuous backup is a list of segments. Each has a log that runs from one cut to a later one, and
// usually a base: the shards' files at the first of those cuts. The index says what the folder holds. It is replaced only
// after all that it names is synced, so whatever is missing or differs is damage, and whatever lies beyond it is unfinished.

import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import * as v from 'valibot';
import { replaceFile } from '../../runtime/process/files.js';
import { count } from '../../runtime/shapes.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { shardPath } from '../shard-files.js';

const FORMAT = 1;
export const INDEX = 'sprintdb-backup.json';
export const SEGMENT_NAME = /^\d{6,}$/;

/** The cut covers the shards below `shards`. */
const cutShape = v.object({ name: v.string(), timeMs: v.number(), shards: count });

const segmentShape = v.object({
  number: count,
  /** Whether the segment before it ends at this one's first cut. If not, a gap lies between them. */
  follows: v.boolean(),
  first: cutShape,
  last: cutShape,
  logBytes: count,
  /** A shard that is added later starts as an empty one of the `foundedShards` that the database was created with. */
  base: v.optional(v.object({ bytes: count, sha256: v.string(), foundedShards: count })),
});

const indexShape = v.object({ format: v.literal(FORMAT), segments: v.array(segmentShape), sha256: v.string() });

export type Cut = v.InferOutput<typeof cutShape>;
export type Segment = v.InferOutput<typeof segmentShape>;
export type Base = NonNullable<Segment['base']>;

/** The moments from one to the other, both included. */
export interface Period {
  readonly fromMs: number;
  readonly toMs: number;
}

/** A file of the backup is not as it was written. */
export class Damage extends SprintError {
  constructor(path: string, cause: string) {
    super('MISUSE', `${path} is damaged: ${cause}.`);
  }
}

export function segmentFolder(folder: string, { number }: Pick<Segment, 'number'>): string {
  return join(folder, String(number).padStart(6, '0'));
}

export function readIndex(folder: string): Segment[] {
  const path = join(folder, INDEX);
  if (!fs.existsSync(path)) {
    if (fs.readdirSync(folder).some((name) => SEGMENT_NAME.test(name))) throw new Damage(folder, `it lacks ${INDEX}`);
    throw new SprintError('MISUSE', `${folder} is no folder of "sprintdb backup --follow": it lacks ${INDEX}.`);
  }
  const index: unknown = v.safeParse(v.pipe(v.string(), v.parseJson()), fs.readFileSync(path, 'utf8')).output;
  if (v.is(v.object({ format: v.number() }), index) && index.format > FORMAT) {
    const formats = `has format ${index.format}, and this release reads format ${FORMAT}`;
    throw new SprintError('MISUSE', `${path} ${formats}. Use a newer SprintDB.`);
  }
  if (!v.is(indexShape, index)) throw new Damage(path, 'it cannot be read');
  if (index.sha256 !== hashOf(index.segments)) throw new Damage(path, 'its checksum does not match');
  return index.segments;
}

export function writeIndex(folder: string, segments: readonly Segment[]): void {
  const index = { format: FORMAT, segments, sha256: hashOf(segments) };
  replaceFile(join(folder, INDEX), `${JSON.stringify(index, null, 2)}\n`);
}

function hashOf(segments: readonly Segment[]): string {
  return createHash('sha256').update(JSON.stringify(segments)).digest('hex');
}

/** Measures the files of a base in a folder, which may be a copy of the segment's. */
export async function measureBase(folder: string, shards: number): Promise<Pick<Base, 'bytes' | 'sha256'>> {
  const hash = createHash('sha256');
  let bytes = 0;
  for (let shard = 0; shard < shards; shard++) {
    for await (const chunk of fs.createReadStream(shardPath(folder, shard), { highWaterMark: 2 ** 20 })) {
      hash.update(chunk);
      bytes += chunk.length;
    }
    hash.update(String(bytes));
  }
  return { bytes, sha256: hash.digest('hex') };
}

/** Returns the paths of a segment's base. Throws if one is missing, or their size is wrong. */
export function filesOfBase(folder: string, segment: Segment): string[] {
  const home = segmentFolder(folder, segment);
  const paths = Array.from({ length: segment.first.shards }, (_, shard) => shardPath(home, shard));
  const bytes = paths.reduce((total, path) => total + sizeOf(path), 0);
  if (bytes !== segment.base?.bytes) throw new Damage(home, `its base has ${bytes} of ${segment.base?.bytes} bytes`);
  return paths;
}

/** `files` is the folder that has the base's files, or a copy of them. */
export async function verifyBase(folder: string, segment: Segment, files: string): Promise<void> {
  const { sha256 } = await measureBase(files, segment.first.shards);
  if (sha256 === segment.base?.sha256) return;
  throw new Damage(segmentFolder(folder, segment), 'the checksum of its base does not match');
}

export function sizeOf(path: string): number {
  const stats = fs.statSync(path, { throwIfNoEntry: false });
  if (stats === undefined) throw new Damage(path, 'it is missing');
  return stats.size;
}

/** The segments whose logs lead from the nearest base to the end of this one. It is empty if no base leads there. */
export function chainTo(segments: readonly Segment[], end: Segment | undefined): Segment[] {
  const earlier = end ? segments.slice(0, segments.indexOf(end) + 1) : [];
  const start = earlier.findLastIndex(({ base, follows }) => base !== undefined || !follows);
  return earlier[start]?.base ? earlier.slice(start) : [];
}

/** Leaves out the segments to which no base leads. */
export function restorableIn(segments: readonly Segment[]): Segment[] {
  let hasBase = false;
  return segments.filter(({ base, follows }) => {
    hasBase = base !== undefined || (hasBase && follows);
    return hasBase;
  });
}

/** The periods to which the database can be restored. A gap lies between each and the next. */
export function periodsOf(segments: readonly Segment[]): Period[] {
  const periods: Period[] = [];
  let previous: Segment | undefined;
  for (const segment of restorableIn(segments)) {
    const earlier = previous?.last.name === segment.first.name ? periods.pop() : undefined;
    periods.push({ fromMs: earlier?.fromMs ?? segment.first.timeMs, toMs: segment.last.timeMs });
    previous = segment;
  }
  return periods;
}

export function timeText(timeMs: number): string {
  return new Date(timeMs).toISOString();
}
