// A backup is a SQLite file with a trailer, which SQLite itself ignores:
//
//   the SQLite file | manifest, as JSON | the manifest's length, 4 bytes | SHA-256 of all before it | MAGIC

import { createHash } from 'node:crypto';
import { appendFileSync, createReadStream, statSync } from 'node:fs';
import * as v from 'valibot';
import { bytesAt } from '../runtime/process/files.js';
import { SprintError } from '../runtime/sprint-error.js';
import type { Catalog } from '../sql/catalog/catalog.js';

const FORMAT = 1;
const MAGIC = Buffer.from('SprintDB backup\n');
const LENGTH_BYTES = 4;
const HASH_BYTES = 32;
const END_BYTES = LENGTH_BYTES + HASH_BYTES + MAGIC.length;

const placement = v.variant('type', [
  v.object({ type: v.literal('partitioned'), column: v.string() }),
  v.object({ type: v.literal('replicated') }),
]);
const manifestShape = v.object({ format: v.literal(FORMAT), placements: v.array(v.tuple([v.string(), placement])) });

type Placements = Catalog['placements'];

export async function sealBackup(path: string, placements: Placements): Promise<void> {
  const manifest = Buffer.from(JSON.stringify({ format: FORMAT, created: new Date().toISOString(), placements }));
  const length = Buffer.alloc(LENGTH_BYTES);
  length.writeUInt32LE(manifest.length);
  appendFileSync(path, Buffer.concat([manifest, length]));
  appendFileSync(path, Buffer.concat([await hashOf(path, statSync(path).size), MAGIC]));
}

export function isBackup(path: string): boolean {
  const { size } = statSync(path);
  return size > END_BYTES && bytesAt(path, size - MAGIC.length, MAGIC.length).equals(MAGIC);
}

/** Checks the whole file against its checksum, and returns the placements in its manifest. */
export async function verifyBackup(path: string): Promise<Placements> {
  const refusal = (cause: string): SprintError => new SprintError('MISUSE', `${path} ${cause}`);
  if (!isBackup(path)) {
    throw refusal('is truncated, or is no backup: it lacks the trailer. For a plain SQLite file, use sprintdb import.');
  }
  const end = statSync(path).size - END_BYTES;
  const hash = bytesAt(path, end + LENGTH_BYTES, HASH_BYTES);
  if (!hash.equals(await hashOf(path, end + LENGTH_BYTES))) {
    throw refusal('is damaged: its checksum does not match. Use another copy.');
  }
  const length = Math.min(bytesAt(path, end, LENGTH_BYTES).readUInt32LE(), end);
  const text = bytesAt(path, end - length, length).toString();
  const manifest: unknown = v.safeParse(v.pipe(v.string(), v.parseJson()), text).output;
  if (v.is(manifestShape, manifest)) return manifest.placements;
  if (v.is(v.object({ format: v.number() }), manifest) && manifest.format > FORMAT) {
    throw refusal(`has format ${manifest.format}, and this release reads format ${FORMAT}. Use a newer SprintDB.`);
  }
  throw refusal('is damaged: its manifest cannot be read. Use another copy.');
}

async function hashOf(path: string, length: number): Promise<Buffer> {
  const hash = createHash('sha256');
  for await (const chunk of createReadStream(path, { end: length - 1, highWaterMark: 2 ** 20 })) hash.update(chunk);
  return hash.digest();
}
