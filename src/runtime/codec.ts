// MessagePack, set up once for the wire and the log. A bigint stays a bigint and a number a number.

import { Packr } from 'msgpackr';

const packr = new Packr({ useRecords: false, mapsAsObjects: true, int64AsType: 'bigint' });

/** The bytes share a buffer with other results: copy them before keeping them for long. */
export function encode(value: unknown): Uint8Array {
  return packr.pack(value);
}

/** Byte arrays in the result point into `bytes`. */
export function decode(bytes: Uint8Array): unknown {
  return packr.unpack(bytes);
}
