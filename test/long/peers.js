// Runs the adapters' tests again at the ends of each peer's range.

import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';

const root = new URL('../../', import.meta.url);
const manifestOf = (folder) => JSON.parse(readFileSync(new URL(`${folder}/package.json`, root), 'utf8'));
const versionOf = (name) => manifestOf(`node_modules/${name}`).version;

const PEERS = [
  { name: 'kysely', lowest: 'kysely-lowest', highest: 'kysely-highest', tests: 'kysely.test.js' },
  { name: 'drizzle-orm', lowest: 'drizzle-orm-lowest', highest: 'drizzle-orm', tests: 'drizzle.test.js' },
];

for (const { name, lowest, highest, tests } of PEERS) {
  test(`the range of ${name} reaches no further than the versions that are tested`, () => {
    const [major, minor] = versionOf(highest).split('.');
    assert.equal(manifestOf('.').peerDependencies[name], `>=${versionOf(lowest)} <${major}.${Number(minor) + 1}`);
  });

  for (const alias of [lowest, highest].filter((each) => each !== name)) {
    test(`the adapter works with ${name} ${versionOf(alias)}`, () => {
      const { status, stdout, stderr } = spawnSync(
        process.execPath,
        ['--import', './test/support/peer-aliases.js', `test/client/${tests}`],
        {
          cwd: root,
          encoding: 'utf8',
          timeout: 120_000,
          env: { ...process.env, NODE_TEST_CONTEXT: undefined, PEER_ALIASES: JSON.stringify({ [name]: alias }) },
        },
      );
      assert.equal(status, 0, stdout + stderr);
    });
  }
}
