import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Timeline } from '#tpcc/chaos/timeline.js';

test('gaps in service that overlap are one pause, as long as the longest', () => {
  let nowMs = 0;
  const timeline = new Timeline(() => nowMs);
  const servedAtMs = { 100: 0, 200: 1, 900: 1, 1100: 0, 1140: 1, 1200: 0, 1500: 0 };
  for (const [atMs, shard] of Object.entries(servedAtMs)) {
    nowMs = Number(atMs);
    timeline.served(shard, 10);
  }
  timeline.note('kill data1');
  assert.deepEqual(timeline.pauses, [
    { startSeconds: 0.1, durationMs: 1000, shards: [0, 1] },
    { startSeconds: 1.2, durationMs: 300, shards: [0] },
  ]);
  assert.match(timeline.close(1, 100), /^ +1 s +100\/s +█{20}$/);
  assert.match(timeline.close(2, 50), /^ +2 s +50\/s +█{10} +kill data1$/);
});

test('only the calls that overlap the outage of a shard with no standby are counted apart', () => {
  let nowMs = 0;
  const timeline = new Timeline(() => nowMs);
  const call = (shard, sentMs, answeredMs) => {
    nowMs = answeredMs;
    timeline.served(shard, answeredMs - sentMs);
  };
  call(0, 0, 100);
  timeline.beginColdOutage(0);
  // Neither a late answer of the old server nor another shard's answer ends the outage.
  call(0, 90, 101);
  call(1, 110, 120);
  call(0, 130, 5130);
  call(1, 120, 5140);
  call(0, 5200, 5900);
  assert.deepEqual(timeline.longestCalls, { coldOutages: 1, coldMs: 5020, otherMs: 700 });
});
