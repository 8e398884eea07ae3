import { execFile } from 'node:child_process';
import { test } from 'node:test';
import { promisify } from 'node:util';

test("text keeps a leading U+FEFF without msgpackr's native addon", async () => {
  const source = `
    import assert from 'node:assert/strict';
    import { decode, encode } from ${JSON.stringify(import.meta.resolve('#src/runtime/codec.js'))};
    const texts = [0, 20, 61, 62, 252, 300, 70_000].flatMap((n) => ['\\ufeff', '\\ufeff\\ufeff'].map((marks) => marks + 'x'.repeat(n)));
    const others = [null, undefined, -1, -200, 200, 1e4, -1e5, 1e9, 0.5, 1n, 2n ** 63n, new Date(0), new Date(1), new Date(-1)];
    const blobs = texts.map((text) => Buffer.from(encode(text)));
    const value = [texts, others.map((other) => [other, texts[8]]), blobs, { [texts[8]]: texts }];
    assert.deepEqual(decode(encode(value)), value);`;
  const env = { ...process.env, MSGPACKR_NATIVE_ACCELERATION_DISABLED: 'true' };
  await promisify(execFile)(process.execPath, ['--input-type=module', '-e', source], { env });
});
