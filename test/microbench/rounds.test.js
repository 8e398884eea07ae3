// How the benchmarks count and judge the modes of rounds. rounds.slow.js measures real clusters.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { findingsOn } from '#microbench/compare/rounds/claims.js';
import { measureSteps } from '#microbench/compare/steps.js';
import { DecisionCounter, describeDecisions } from '#src/tools/harness/rounds.js';

test('steps are the slope of latency, whatever the rest of it costs', async () => {
  assert.equal(await measureSteps(2, async (delayMs) => 37 + 5 * delayMs), 3);
  const disturbances = [50, 0, 0, 0];
  assert.equal(await measureSteps(2, async (delayMs) => disturbances.shift() + 5 * delayMs), null);
});

test('a claim holds only if it was measured, and not in classic rounds under another name', () => {
  const verdictOn = (mode, scenario, result, fallbackShare = 0) =>
    findingsOn({ [mode]: { [scenario]: { ...result, decisions: { fallbackShare } } } }).map(({ verdict }) => verdict);
  assert.deepEqual(verdictOn('fast', 'alone', { steps: 3.2 }), ['holds']);
  assert.deepEqual(verdictOn('fast', 'alone', { steps: 3.9 }), ['does not hold']);
  assert.deepEqual(verdictOn('fast', 'alone', { steps: null }), ['hidden by noise']);
  assert.deepEqual(verdictOn('b-star', 'alone', { steps: 4 }, 0.9), ['mostly fell back']);
  assert.deepEqual(verdictOn('generic', 'busyShards', { gapMs: 40 }), ['holds']);
  assert.deepEqual(verdictOn('generic', 'busyShards', { gapMs: 1500 }), ['does not hold']);
});

test('a decision counts once, although every coordinator counts it and a restarted one learns it again', () => {
  const report = (pid, planned, fallback) => ({
    pid,
    meter: { counters: { rounds_planned: { '': planned }, rounds_fallback: { '': fallback } } },
  });
  const counter = new DecisionCounter([report(1, 100, 0), report(2, 90, 0)]);
  counter.add([report(1, 120, 0), report(2, 110, 0)]);
  counter.add([report(2, 120, 10), report(3, 500, 500)]);
  const { planned, fallback, fallbackShare } = counter.decisions;
  assert.deepEqual({ planned, fallback, fallbackShare }, { planned: 30, fallback: 10, fallbackShare: 0.25 });
  assert.match(describeDecisions('fast', counter.decisions)[0], /^In fast rounds: .* 25% by fallback/);
  assert.equal(new DecisionCounter([]).decisions.fallbackShare, null);
});
