import assert from 'node:assert/strict';
import { test } from 'node:test';
import { describeChaos, runChaos } from '#tpcc/chaos/chaos.js';
import { SMALL } from '../support/small-tpcc.js';

test('a short chaos run strikes both kinds of node, and passes', async () => {
  const struck = new AbortController();
  let shown = '';
  const show = (line) => {
    shown += line;
    if (/(kill|wipe) log/.test(shown) && /(kill|wipe) data/.test(shown)) struck.abort();
  };
  const load = { scale: SMALL, clients: 1, seconds: 120, style: 'sql' };
  const chaos = await runChaos({ ...load, seed: 1, cluster: { dataNodes: 2 }, show, signal: struck.signal });
  assert.ok(chaos.passed, describeChaos(chaos));
  const events = chaos.events.map(({ event }) => event).join('\n');
  assert.match(events, /^(kill|wipe) log\d/m);
  assert.match(events, /^(kill|wipe) data\d/m);
  assert.equal(chaos.checks.at(-1).name, 'recovery');
});
