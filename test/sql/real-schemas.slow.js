import assert from 'node:assert/strict';
import { test } from 'node:test';
import { KEYS, playSchema } from './real-schemas/run.js';
import { SCHEMAS } from './real-schemas/tables.js';

for (const [number, schema] of SCHEMAS.entries()) {
  for (const [index, key] of KEYS.entries()) {
    test(`${schema}, with every table partitioned on ${key}, takes and refuses the writes that SQLite does`, async () => {
      const outcomes = await playSchema({ schema, key, seed: number + index, steps: 60 });
      for (const outcome of ['changed', 'commits', 'SQLITE_CONSTRAINT_FOREIGNKEY'])
        assert.ok(outcomes[outcome], outcome);
    });
  }
}
