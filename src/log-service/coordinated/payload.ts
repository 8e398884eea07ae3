// The payload of a vote batch is a sequence of pieces. A piece holds the updates of one vote, or a part of them if the
// vote is too large for one batch. Each piece follows a 32-bit little-endian number: twice its length, plus one if the
// vote continues in the next batch.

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
