// Versions what the log service stores. Each stored value is a MessagePack array of the format's version and the
// content.

import { decode, decodeAll, encode } from '../runtime/codec.js';
import type { Runtime } from '../runtime/runtime.js';
import { SprintError } from '../runtime/sprint-error.js';

/** Version 2 has dependencies between votes. A value of version 1 is read as having none. */
const FORMAT_VERSION = 2;
/** Only what a single log group never writes has this version, so earlier releases can still read such a log. */
const GROUPED_VERSION = 3;

export function store(content: unknown, isGrouped = false): Uint8Array {
  return encode([isGrouped ? GROUPED_VERSION : FORMAT_VERSION, content]);
}

/**
 * Decodes a stored value, and throws a `SprintError` if its version is too new. The storage layer has verified the
 * bytes.
 */
export function restore<Content>(bytes: Uint8Array, what: string): Content {
  return contentOf(decode(bytes), what);
}

/** Like `restore`, for any number of stored values that were joined end to end. */
export function restoreAll<Content>(bytes: Uint8Array, what: string): Content[] {
  return bytes.length === 0 ? [] : decodeAll(bytes).map((stored) => contentOf(stored, what));
}

function contentOf<Content>(stored: unknown, what: string): Content {
  const [version, content] = stored as [unknown, Content];
  if (version === FORMAT_VERSION || version === GROUPED_VERSION || version === 1) return content;
  throw new SprintError(
    'CONFIG',
    `${what} has format version ${String(version)}, and this SprintDB reads up to version ${GROUPED_VERSION}. ` +
      'Run the release that wrote it, or a later one.',
  );
}

/** Runs `read`, and stops the node with the reason if it meets a format that this release cannot read. */
export function readOrHalt<Result>(runtime: Pick<Runtime, 'halt'>, read: () => Result): Result | undefined {
  try {
    return read();
  } catch (error) {
    if (!(error instanceof SprintError)) throw error;
    runtime.halt(error);
    return undefined;
  }
}
