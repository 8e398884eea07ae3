// Encodes counts and SQLite values as bytes, keeping their exact types. This is part of the log's stored format.

import { invariant } from '../../../runtime/invariant.js';
import type { ExactValue } from '../../../sql/values.js';
import { narrow, widen } from '../../../sqlite/integers.js';

const NULL = 0;
const REAL = 1;
const TEXT = 2;
const BLOB = 3;
const COUNT = 4;
const INTEGER = 5;
/** A tag from this one up is itself a small integer: the tag minus `SMALL`. */
const SMALL = 6;

const MAX_COUNT = 2 ** 31 - 1;
/**
 * Below this length, a loop copies ASCII faster than a call into Node. From this length on, V8 may hold a string as a
 * slice of another, which is slow to loop over.
 */
const SHORT_TEXT = 13;
/** A text below this length has so few bytes that their count takes one or two bytes. */
const MEDIUM_TEXT = 4096;
const EMPTY = Buffer.alloc(0);

export class ByteWriter {
  /** The number of bytes written. Lowering it discards the bytes beyond. */
  length = 0;
  #buffer = EMPTY;

  get bytes(): Uint8Array {
    return this.#buffer.subarray(0, this.length);
  }

  count(count: number): void {
    const buffer = this.#room(5);
    let rest = count;
    for (; rest >= 0x80; rest >>>= 7) buffer[this.length++] = (rest & 0x7f) | 0x80;
    buffer[this.length++] = rest;
  }

  value(value: ExactValue): void {
    const buffer = this.#room(9);
    if (typeof value === 'bigint') {
      const number = narrow(value);
      if (typeof number === 'bigint') {
        buffer[this.length] = INTEGER;
        this.length = buffer.writeBigInt64LE(number, this.length + 1);
      } else if (number >= 0 && number < 256 - SMALL) {
        buffer[this.length++] = SMALL + number;
      } else if (number >= 0 && number <= MAX_COUNT) {
        buffer[this.length++] = COUNT;
        this.count(number);
      } else {
        buffer[this.length] = INTEGER;
        buffer.writeInt32LE(number | 0, this.length + 1);
        this.length = buffer.writeInt32LE(Math.floor(number / 2 ** 32), this.length + 5);
      }
    } else if (typeof value === 'string') {
      buffer[this.length++] = TEXT;
      this.text(value);
    } else if (typeof value === 'number') {
      buffer[this.length] = REAL;
      this.length = buffer.writeDoubleLE(value, this.length + 1);
    } else if (value === null) {
      buffer[this.length++] = NULL;
    } else {
      buffer[this.length++] = BLOB;
      this.count(value.length);
      this.#room(value.length).set(value, this.length);
      this.length += value.length;
    }
  }

  text(text: string): void {
    if (text.length < SHORT_TEXT && this.#ascii(text)) return;
    if (text.length < MEDIUM_TEXT && this.#unmeasured(text)) return;
    const length = Buffer.byteLength(text);
    this.count(length);
    this.#room(length).write(text, this.length);
    this.length += length;
  }

  /**
   * Writes a text without measuring it first, which saves a call into Node. It guesses the size of the count from the
   * number of characters, and returns false if the guess was wrong.
   */
  #unmeasured(text: string): boolean {
    const countBytes = text.length < 0x80 ? 1 : 2;
    const length = this.#room(5 + 3 * text.length).write(text, this.length + countBytes);
    if (countBytes === 1 && length >= 0x80) return false;
    this.count(length);
    this.length += length;
    return true;
  }

  #ascii(text: string): boolean {
    const buffer = this.#room(SHORT_TEXT);
    const start = this.length + 1;
    for (let index = 0; index < text.length; index += 1) {
      const code = text.charCodeAt(index);
      if (code >= 0x80) return false;
      buffer[start + index] = code;
    }
    buffer[this.length] = text.length;
    this.length = start + text.length;
    return true;
  }

  #room(bytes: number): Buffer {
    if (this.length + bytes > this.#buffer.length) {
      const larger = Buffer.allocUnsafe(Math.max(1024, this.length * 2, this.length + bytes));
      if (this.length > 0) this.#buffer.copy(larger, 0, 0, this.length);
      this.#buffer = larger;
    }
    return this.#buffer;
  }
}

export class ByteReader {
  offset = 0;
  readonly #buffer: Buffer;

  constructor(bytes: Uint8Array) {
    this.#buffer = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  get done(): boolean {
    return this.offset >= this.#buffer.length;
  }

  count(): number {
    let count = 0;
    for (let shift = 0; ; shift += 7) {
      const byte = this.#byte();
      count |= (byte & 0x7f) << shift;
      if (byte < 0x80) return count;
    }
  }

  value(): ExactValue {
    const tag = this.#byte();
    switch (tag) {
      case NULL:
        return null;
      case REAL:
        return this.#buffer.readDoubleLE(this.#skip(8));
      case TEXT:
        return this.text();
      case BLOB:
        return this.#buffer.subarray(this.#skip(this.count()), this.offset);
      case COUNT:
        return widen(this.count());
      case INTEGER:
        return this.#buffer.readBigInt64LE(this.#skip(8));
      default:
        return widen(tag - SMALL);
    }
  }

  values(count: number): ExactValue[] {
    const values = new Array<ExactValue>(count);
    for (let index = 0; index < count; index += 1) values[index] = this.value();
    return values;
  }

  text(): string {
    return this.#buffer.toString('utf8', this.#skip(this.count()), this.offset);
  }

  #byte(): number {
    return this.#buffer[this.#skip(1)] ?? 0;
  }

  #skip(bytes: number): number {
    const start = this.offset;
    this.offset += bytes;
    invariant(this.offset <= this.#buffer.length, 'changes end with a whole record');
    return start;
  }
}
