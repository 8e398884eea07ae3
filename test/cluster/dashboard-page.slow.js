// The dashboard's page in a browser, with the server's answers and the clock under the test's control. Set
// DASHBOARD_SCREENSHOTS to a folder to keep a picture of each test's page.

import assert from 'node:assert/strict';
import { join } from 'node:path';
import { after, describe, test } from 'node:test';
import { buildPage } from '#src/tools/dashboard/build-page.js';
import { blockingOf } from '#src/tools/monitor/work.js';
import { launchChromium, noChromium } from '../../scripts/chromium.js';
import { eventually } from '../support/eventually.js';

const SERVING = 'Serving, and can survive the failure of any one node.';

function stateOf({ shards = 2, serving = true, seconds = 120 } = {}) {
  const node = (name, roles) => ({ name, roles, address: 'a:1', up: true, ready: true, note: null, rssBytes: 9e7 });
  const sample = (_, index) => ({
    timeMs: 503 * index,
    commitsPerSecond: 900 + (index % 7) * 20,
    abortsPerSecond: 3,
    p50Ms: index === 30 ? 9000 : 2,
    p99Ms: index === 30 ? 10_000 : 8,
  });
  const shard = (_, id) => ({ id, node: `data${id % 2}`, incarnation: 1, standbys: [`data${1 - (id % 2)}`], serving });
  return {
    name: 'shop',
    termination: 'coordinated',
    timeMs: 1,
    serving,
    survivesFailure: serving,
    summary: serving ? SERVING : 'Cannot serve: 1 of 3 log nodes ready, and 2 needed.',
    warnings: [],
    leader: 'log',
    nodes: [node('log', ['acceptor', 'coordinator']), node('data0', ['data']), node('data1', ['data'])],
    shards: Array.from({ length: shards }, shard),
    samples: Array.from({ length: 2 * seconds }, sample),
    events: [],
    usage: Array.from({ length: shards }, (_, id) => ({ bytes: 1e6 * (id + 1), load: 0.25, stepsPerSecond: 1200 })),
  };
}

describe("the dashboard's page", { skip: noChromium }, () => {
  let browser;
  after(() => browser?.close());

  /** Opens the page with its clock stopped. The test replaces `server.answer` to change what /state does. */
  async function open(t, state, viewport = { width: 1200, height: 700 }) {
    browser ??= await launchChromium();
    const page = await browser.newPage({ viewport });
    const errors = [];
    page.on('pageerror', (error) => errors.push(error.message));
    t.after(async () => {
      const folder = process.env.DASHBOARD_SCREENSHOTS;
      if (folder) await page.screenshot({ path: join(folder, `${t.name.replaceAll(/\W+/g, '-')}.png`) });
      await page.close();
      assert.deepEqual(errors, []);
    });
    const server = { answer: (route) => route.fulfill({ json: state }) };
    await page.route('**/*', (route) =>
      route.request().url().endsWith('/state')
        ? server.answer(route)
        : route.fulfill({ contentType: 'text/html', body: buildPage().html }),
    );
    await page.clock.install({ time: 0 });
    await page.clock.pauseAt(3_600_000);
    await page.goto('http://127.0.0.1/');
    await page.getByText(state.summary).waitFor();
    const summary = () => page.locator('#summary').textContent();
    const runUntil = (pattern) =>
      eventually(async () => {
        await page.clock.runFor(500);
        return pattern.test(await page.locator('header').textContent());
      });
    return { page, server, summary, runUntil };
  }

  test('calls its figures stale within 5 s of a hang or a repeated state, and recovers', async (t) => {
    const { page, server, summary, runUntil } = await open(t, stateOf());
    await page.clock.runFor(5000);
    assert.match(await summary(), /^These figures are stale/);

    server.answer = (route) => route.fulfill({ json: { ...stateOf(), timeMs: 2 } });
    await runUntil(/Serving/);
    assert.equal(await page.locator('.stale').count(), 0);

    server.answer = () => {};
    await page.clock.runFor(5000);
    assert.match(await summary(), /^These figures are stale/);
    assert.equal(await page.locator('.stale #summary.bad').count(), 1);
  });

  test('tells a refused key from a stopped server', async (t) => {
    const { server, summary, runUntil } = await open(t, stateOf());
    server.answer = (route) => route.abort('connectionrefused');
    await runUntil(/has stopped/);
    server.answer = (route) => route.fulfill({ status: 401, body: 'No.' });
    await runUntil(/refuses this page's key/);
    assert.doesNotMatch(await summary(), /stopped/);
  });

  test('shows no shard as healthy while the log is unavailable', async (t) => {
    const state = stateOf({ shards: 3, serving: false });
    state.shards[2].node = null;
    const { page } = await open(t, state);
    assert.deepEqual(await page.locator('.shard.stalled').allTextContents(), [
      'shard 0 · cannot commit',
      'shard 1 · cannot commit',
      'shard 2 · not served',
    ]);
    assert.equal(await page.locator('.shard:not(.stalled)').count(), 0);
  });

  test('keeps the plots and nodes on the screen when the shards become many', async (t) => {
    const { page, server, runUntil } = await open(t, stateOf());
    server.answer = (route) => route.fulfill({ json: { ...stateOf({ shards: 256 }), timeMs: 2 } });
    await runUntil(/256 shards/);
    assert.equal(await page.locator('.shard').count(), 256);
    for (const part of await page.locator('canvas, .node').all()) {
      const { y, height } = await part.boundingBox();
      assert.ok(y + height <= 700, `it ends at ${y + height}`);
    }
  });

  test('puts the blocker first among many waiters, and says what it does not know', async (t) => {
    const long = `SELECT ${'a_column, '.repeat(99)}`;
    const state = stateOf();
    state.usage[1] = { bytes: 2e6 };
    const activity = [
      [null, null, null, 'no answer', null, null, null, '1'],
      ...Array.from({ length: 30 }, (_, index) => [`w.${index}`, 'web', 9000, 'waiting', long, 9000, 'h.1', '0']),
      ['bystander.1', 'web', 8000, 'idle', long, 8000, null, '0'],
      ['h.1', 'x'.repeat(64), 7000, 'idle', long, 7000, null, '0'],
      ['r.1', 'reports', 1500, 'running', long, 1500, null, '0'],
      ['quick.1', 'web', 1, 'running', long, 1, null, '0'],
    ];
    state.work = { slowest: null, blocking: blockingOf(activity) };
    const { page } = await open(t, state);
    const texts = (selector) => page.locator(selector).allTextContents();
    assert.deepEqual((await texts('#blocking td:first-child')).slice(0, 3), ['h.1', 'r.1', 'w.0']);
    assert.deepEqual((await texts('#blocking td')).slice(2, 5), ['7 s', 'idle', '30']);
    assert.deepEqual(await texts('.remark'), [
      'The node of shard 1 does not answer, and is left out.',
      '12 more are in sprintdb_activity.',
      'Not every data node answers.',
    ]);
    assert.deepEqual(await texts('#usage td'), ['0', 'data0', '1 MB', '25%', '1,200', '1', 'data1', '2 MB', '–', '–']);
    const overflows = (lists) => lists.filter((list) => list.scrollWidth > list.clientWidth).map(({ id }) => id);
    assert.deepEqual(await page.locator('.list, html').evaluateAll(overflows), []);
  });

  for (const [width, seconds] of [
    [360, 120],
    [900, 31],
    [1200, 600],
  ]) {
    test(`plots ${seconds} s with a spike legibly in ${width} pixels`, async (t) => {
      const { page } = await open(t, stateOf({ seconds }), { width, height: 700 });
      const { labels, rise } = await page.evaluate(() => {
        const { scales, ctx } = Chart.getChart('latency-plot');
        ctx.font = `${Chart.defaults.font.size}px ${Chart.defaults.font.family}`;
        return {
          labels: scales.x.ticks.map(({ label, value }) => ({
            label,
            middle: scales.x.getPixelForValue(value),
            half: ctx.measureText(label).width / 2,
          })),
          rise: scales.y.getPixelForValue(2) - scales.y.getPixelForValue(8),
        };
      });
      assert.ok(rise > 15, `the median and the 99th percentile are ${rise} pixels apart`);
      assert.ok(labels.length > 2);
      assert.equal(labels.at(-1).label, 'now');
      labels.slice(1).forEach((right, index) => {
        assert.ok(labels[index].middle + labels[index].half + 8 < right.middle - right.half, right.label);
      });
    });
  }
});
