// Works around a fault in msgpackr. Without its native addon, it reads longer strings with a TextDecoder, which drops a
// leading byte order mark (U+FEFF). This module gives such a string a second mark, for the decoder to drop.

const MARK = Buffer.from('\ufeff');
const STRING_32 = 0xdb;

/**
 * For each MessagePack type from 0xc0 to 0xdf: the size of its field for a length in bytes, and the size of its fixed
 * part.
 */
const LENGTH_BYTES = [0, 0, 0, 0, 1, 2, 4, 1, 2, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 2, 4, 0, 0, 0, 0];
const FIXED_BYTES = [0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 4, 8, 1, 2, 4, 8, 1, 2, 4, 8, 2, 3, 5, 9, 17, 0, 0, 0, 2, 4, 2, 4];

/**
 * Returns bytes from which `unpack` gets exactly the strings that `packed` holds. Nearly always that is `packed`
 * itself.
 */
export function protectByteOrderMarks(packed: Uint8Array, unpack: (bytes: Uint8Array) => unknown): Uint8Array {
  const bytes = Buffer.from(packed.buffer, packed.byteOffset, packed.length);
  if (!bytes.includes(MARK)) return packed;
  const parts: Uint8Array[] = [];
  let copied = 0;
  // The elements of an array or map simply follow its header, so nesting does not matter here.
  for (let start = 0, end = 0; start < bytes.length; start = end) {
    const type = bytes.readUInt8(start);
    const lengthBytes = LENGTH_BYTES[type - 0xc0] ?? 0;
    const contents = start + 1 + lengthBytes;
    const shortString = type >= 0xa0 && type < 0xc0;
    const length = shortString ? type - 0xa0 : lengthBytes && bytes.readUIntBE(start + 1, lengthBytes);
    end = contents + length + (FIXED_BYTES[type - 0xc0] ?? 0);
    if (!shortString && (type < 0xd9 || type > STRING_32)) continue;
    const text = bytes.subarray(contents, end);
    if (!MARK.equals(text.subarray(0, MARK.length)) || unpack(bytes.subarray(start, end)) === text.toString()) continue;
    const header = Buffer.alloc(5, STRING_32);
    header.writeUInt32BE(MARK.length + length, 1);
    parts.push(bytes.subarray(copied, start), header, MARK);
    copied = contents;
  }
  return parts.length === 0 ? packed : Buffer.concat([...parts, bytes.subarray(copied)]);
}
