// The MessagePack encoder and decoder, for both messages and stored data. A bigint stays a bigint, and a number a
// number.

import { addExtension, isNativeAccelerationEnabled, Packr } from 'msgpackr';
import { protectByteOrderMarks } from './byte-order-marks.js';

const LARGE_BYTES = 4 * 2 ** 20;

// Structured cloning is off, so that a sender cannot build a cyclic value that a handler would walk for ever.
const packr = new Packr({ useRecords: false, mapsAsObjects: true, int64AsType: 'bigint', structuredClone: false });

// A test runner may give our realm a Uint8Array of its own. The packer would then take a Buffer for a plain object.
const NodeBytes = Object.getPrototypeOf(Buffer.prototype).constructor;
if (NodeBytes !== Uint8Array) {
  addExtension({ Class: NodeBytes, write: (bytes) => new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length) });
}

/** The result shares a buffer with other results. Copy it if you keep it for long. */
export function encode(value: unknown): Uint8Array {
  const bytes = packr.pack(value);
  // The packer would otherwise keep using the buffer that it grew, and so never free that memory.
  if (bytes.length > LARGE_BYTES) packr.useBuffer(Buffer.allocUnsafeSlow(8192));
  return bytes;
}

/** Byte arrays in the result point into `bytes`. */
export function decode(bytes: Uint8Array): unknown {
  return unpack(isNativeAccelerationEnabled ? bytes : protectByteOrderMarks(bytes, unpack));
}

/** Decodes values that were joined end to end. */
export function decodeAll(bytes: Uint8Array): unknown[] {
  return packr.unpackMultiple(isNativeAccelerationEnabled ? bytes : protectByteOrderMarks(bytes, unpack));
}

function unpack(bytes: Uint8Array): unknown {
  return packr.unpack(bytes);
}
