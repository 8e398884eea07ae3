// Tests how `compare` searches for the best number of clients, and how it derives advice from its figures.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { adviceOn, winnersIn } from '#microbench/compare/advice.js';
import { FULL_PLAN, QUICK_PLAN } from '#microbench/compare/comparison.js';
import { searchClients } from '#microbench/compare/experiments.js';
import { agreedSteps, warningsOn } from '#microbench/compare/noise.js';
import { describeComparison } from '#microbench/compare/sections.js';

/** A system that takes `idleMs` until it reaches `peakTps`, and queues from there. */
const queue = (idleMs, peakTps) => async (clients) => {
  const mean = Math.max(idleMs, (1000 * clients) / peakTps);
  return { tps: (1000 * clients) / mean, latencyMs: { mean } };
};

test('the search finds nearly the best throughput within the bound, for fast systems and slow', async () => {
  for (const system of [queue(1, 20_000), queue(7, 1500), queue(5, 200), queue(9, 3000)]) {
    const { tps, latencyMs } = await system(await searchClients({ boundMs: 10, probes: 8 }, system));
    assert.ok(latencyMs.mean <= 10);
    assert.ok(tps >= 0.85 * (await system(1000)).tps);
  }
  assert.equal(await searchClients({ boundMs: 10, probes: 8 }, queue(12, 1000)), 1);
});

test('one slow probe does not cap the search', async () => {
  const system = queue(1, 20_000);
  let probes = 0;
  const pausing = (clients) => (probes++ === 0 ? queue(50, 80)(clients) : system(clients));
  assert.ok((await searchClients({ boundMs: 10, probes: 8 }, pausing)) >= 20);
});

const around = (median, slack) => ({ median, least: median - slack, most: median + slack });
const point = (tps, latencyMs = 5, clients = 8, slack = 0.1) => ({
  clients,
  tps: around(tps, slack * tps),
  latencyMs: around(latencyMs, slack * latencyMs),
  withinBound: latencyMs <= 10,
  perTransaction: {},
});
const cell = (bytes, coordinated, uncoordinated) => ({ disk: 'on', bytes, coordinated, uncoordinated, ratio: null });
const delay = (linkDelayMs, coordinatedMs, uncoordinatedMs) => ({
  linkDelayMs,
  coordinated: point(1, coordinatedMs),
  uncoordinated: point(1, uncoordinatedMs),
});
const results = {
  profile: '2006',
  throughput: [
    cell(0, point(3000), point(1000)),
    cell(10, point(500), point(1000)),
    cell(20, point(1150), point(1000)),
    cell(30, point(80, 12.5), point(1000)),
    cell(40, point(120, 8, 1), point(400, 7, 1)),
  ],
  tpcc: [{ coordinated: point(400), uncoordinated: point(900) }],
  costs: [],
  delays: [delay(0, 4, 2), delay(1, 9, 9), delay(2, 18, 14), delay(10, 82, 62)],
};

const FIRM = { boundMs: 10, isTentative: false };

test('advice follows the figures, and overlapping runs decide nothing', () => {
  const [size, tpcc, light] = adviceOn([results], FIRM);
  assert.match(
    size,
    /^Profile 2006: .* at 0 bytes choose coordinated \(3 times.* at 10 bytes choose uncoordinated \(2 times/,
  );
  assert.match(size, /at 20 bytes neither is clearly ahead; at 30 bytes only uncoordinated meets the bound/);
  assert.match(size, /at 40 bytes only one client fits/);
  assert.match(tpcc, /400 coordinated and 900 uncoordinated .* choose uncoordinated/);
  assert.match(light, /choose uncoordinated once links take 2 ms/);
  assert.match(adviceOn([{ ...results, delays: [delay(10, 60, 80)] }], FIRM)[2], /no clear gain/);
});

test('short runs, a busy machine and runs that disagree give no firm advice', () => {
  assert.deepEqual(warningsOn(FULL_PLAN, 0.1), []);
  assert.match(warningsOn(QUICK_PLAN, 0.1).join(), /without --quick/);
  assert.match(warningsOn(FULL_PLAN, 0.6).join(), /busy.* 60%/);
  for (const sentence of adviceOn([results], { ...FIRM, isTentative: true })) {
    assert.match(sentence, /may be better/);
    assert.doesNotMatch(sentence, /choose/);
  }
  for (const [other, verdict] of [
    [1, /coordinated may be better/],
    [4, /vary too much to tell/],
  ]) {
    const pair = { coordinated: point(4000, 8, 8, 0.3), uncoordinated: point(1000 * other, 2 * other) };
    const noisy = {
      profile: '',
      throughput: [{ disk: 'on', ...pair }],
      tpcc: [pair],
      delays: [{ linkDelayMs: 2, ...pair }],
    };
    assert.deepEqual(
      adviceOn([noisy], FIRM).map((sentence) => verdict.test(sentence)),
      [true, true, true],
    );
  }
});

test('steps are reported only if their measurements agree and are possible', () => {
  assert.equal(agreedSteps([4.75, 5.25]), 5);
  for (const estimates of [
    [-1.2, -0.9],
    [0.2, 0.4],
    [3, 5],
    [3, Number.NaN],
  ])
    assert.equal(agreedSteps(estimates), null);
});

test('a sentence says who wins the cases of the ratio plot', () => {
  assert.match(winnersIn(results.throughput), /coordinated wins 1 of 5, uncoordinated wins 3, and neither .* in 1\./);
});

test('a mode that misses the bound with one client is said to, and gets no rate', () => {
  const text = describeComparison({
    machine: '',
    consensus: 'paxos',
    plan: QUICK_PLAN,
    profiles: [results],
    warnings: ['Too short.'],
    advice: [],
  });
  assert.match(text, /Warning: Too short\./);
  assert.match(text, /\| on +\| +30 \| not met: one client takes 12.5 ms \| +1,000 \(900–1,100\) \| +– \|/);
});
