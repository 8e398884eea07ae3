// A small comparison of multicasts. Load on the machine can only raise the latencies that it checks.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { htmlOfReport } from '#microbench/compare/html.js';
import { compareMulticast } from '#microbench/compare/multicast/compare.js';
import { QUICK_MULTICAST_PLAN } from '#microbench/compare/multicast/comparison.js';
import { reportOnMulticast } from '#microbench/compare/multicast/report.js';
import { describeReport } from '#microbench/compare/sections.js';

test('the comparison delays its links, and measures callAll beside none where a cluster can use the protocol', async () => {
  const plan = { ...QUICK_MULTICAST_PLAN, seconds: 0.1, warmup: 0.1, callKeys: [4] };
  const comparison = await compareMulticast(
    { ...plan, protocols: ['fastcast', 'tree'], experiments: ['steps'] },
    { logNodes: 1, dataNodes: 1 },
  );
  const [fastcast] = comparison.series;
  assert.ok(fastcast.figures[0].median > 2.5 && fastcast.figures[1].median > 3.5, 'three steps, and four');
  assert.deepEqual(
    comparison.calls.map(({ multicast }) => multicast),
    ['none', 'fastcast'],
  );

  const report = reportOnMulticast(comparison);
  assert.match(describeReport(report), /\| none +\| +4 \|.*Steps on wide-area links.*\| tree/s);
  assert.ok(htmlOfReport(report).includes(`[${fastcast.figures[1].median},`), 'the plot has the measured steps');
});
