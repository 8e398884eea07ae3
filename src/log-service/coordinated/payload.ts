// The payload of a run: pieces of updates, each behind four little-endian bytes that hold twice its
// length, plus one if the vote goes on in the next run.

export const PIECE_OVERHEAD_BYTES = 4;

export interface Piece {
  readonly bytes: Uint8Array;
  readonly continues: boolean;
}

export function joinPieces(pieces: readonly Piece[]): Uint8Array {
  let sizeBytes = 0;
  for (const piece of pieces) sizeBytes += PIECE_OVERHEAD_BYTES + piece.bytes.length;
  const payload = Buffer.allocUnsafe(sizeBytes);
  let offset = 0;
  for (const { bytes, continues } of pieces) {
    offset = payload.writeUInt32LE(bytes.length * 2 + Number(continues), offset);
    payload.set(bytes, offset);
    offset += bytes.length;
  }
  return payload;
}

export function splitPieces(payload: Uint8Array): Piece[] {
  const view = new DataView(payload.buffer, payload.byteOffset, payload.length);
  const pieces: Piece[] = [];
  for (let start = PIECE_OVERHEAD_BYTES; start <= payload.length; ) {
    const prefix = view.getUint32(start - PIECE_OVERHEAD_BYTES, true);
    const end = start + (prefix >>> 1);
    pieces.push({ bytes: payload.subarray(start, end), continues: (prefix & 1) === 1 });
    start = end + PIECE_OVERHEAD_BYTES;
  }
  return pieces;
}
