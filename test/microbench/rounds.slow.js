// A small comparison of rounds on real processes. Load on the machine can only raise the figures that it checks.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { htmlOfReport } from '#microbench/compare/html.js';
import { compareRounds } from '#microbench/compare/rounds/compare.js';
import { QUICK_ROUNDS_PLAN } from '#microbench/compare/rounds/comparison.js';
import { reportOnRounds } from '#microbench/compare/rounds/report.js';
import { describeReport } from '#microbench/compare/sections.js';

test('the comparison measures away from the leader, and sees the gap that a frozen leader leaves', async () => {
  const plan = { ...QUICK_ROUNDS_PLAN, seconds: 0.1, warmup: 0.1, frozenSeconds: 0.2 };
  const comparison = await compareRounds({ ...plan, modes: ['classic'], scenarios: ['sitesAlone', 'sitesBusy'] });
  const { sitesAlone, sitesBusy } = comparison.results.classic;
  assert.ok(sitesAlone.latencyMs.least > 3.5 * plan.siteDelayMs, 'four steps between sites');
  assert.ok(sitesBusy.gapMs > 1000, 'an election');

  const report = reportOnRounds({ ...comparison, machine: '<script>' });
  assert.match(
    describeReport(report),
    /Warning: This is a quick comparison.*\| classic \| Three sites, one client \| 4 steps/s,
  );
  const html = htmlOfReport(report);
  assert.ok(html.includes(`[${sitesBusy.gapMs}]`), 'the plot has the measured gap');
  assert.ok(html.includes('<p>&#60;script&#62;'));
});
