// A small comparison on real processes, and its report in a browser.

import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { pathToFileURL } from 'node:url';
import { runComparison } from '#microbench/compare/compare.js';
import { MODES, QUICK_PLAN } from '#microbench/compare/comparison.js';
import { htmlOf } from '#microbench/compare/html.js';
import { launchChromium, noChromium } from '../../scripts/chromium.js';
import { SMALL } from '../support/small-tpcc.js';
import { temporaryFolder } from '../support/temporary-folder.js';

const SMALL_PLAN = {
  ...QUICK_PLAN,
  ...{ profiles: ['2006'], disks: ['on'], sizes: [1000], participants: [2], delaysMs: [0, 5], tpccClients: [1, 4] },
  ...{ repeats: 1, seconds: 0.2, warmup: 0.05, probes: 1, boundMs: 1000, scale: SMALL },
};
const comparison = await runComparison(SMALL_PLAN);
const [results] = comparison.profiles;

test('the counters come from real traffic, under the emulated disk and links', () => {
  const [{ uncoordinated }] = results.costs;
  assert.ok(uncoordinated.instances > 1.5, 'each of two votes has an instance');
  assert.ok(uncoordinated.messages > 12, 'and goes to three acceptors and back');
  assert.ok(results.throughput[0].uncoordinated.perTransaction.logBytes > 1000);
  // Load on the machine can only make these slower.
  assert.ok(results.throughput[0].uncoordinated.tps.most < 250);
  for (const mode of MODES) assert.ok(results.delays[1][mode].latencyMs.least > 25);
});

test('the plots show the measured data, offline, on a wide page and a narrow one', { skip: noChromium }, async (t) => {
  const path = join(temporaryFolder(), 'report.html');
  const machine = '</p><script>document.title = "ran"</script>';
  writeFileSync(path, htmlOf({ ...comparison, machine }));
  const browser = await launchChromium();
  t.after(() => browser.close());
  const page = await browser.newPage({ offline: true, viewport: { width: 1280, height: 800 } });
  page.setDefaultTimeout(90_000);
  const surprises = [];
  page.on('pageerror', (error) => surprises.push(error.message));
  page.on('request', (request) => request.isNavigationRequest() || surprises.push(request.url()));
  await page.goto(pathToFileURL(path).href);

  /** Reads the marks back through the axes, and only where the canvas has been painted. */
  const drawn = (section, dataset) =>
    page.$eval(
      `#${section}-2006 canvas`,
      (canvas, index) => {
        const chart = Chart.getChart(canvas);
        return chart.getDatasetMeta(index).data.map(({ x, y }) => {
          const painted = chart.ctx.getImageData(x, y, 1, 2).data[7] > 0;
          return painted && { x: chart.scales.x.getValueForPixel(x), y: chart.scales.y.getValueForPixel(y) };
        });
      },
      dataset,
    );
  const expectMarks = async (section, dataset, spots) => {
    const rounded = (marks) => marks.map(({ x, y }) => [x, y].map((value) => Math.round(value * 100 + 0.123)));
    assert.deepEqual(rounded(await drawn(section, dataset)), rounded(spots), section);
  };
  await expectMarks('throughput', 0, [{ x: 0, y: results.throughput[0].ratio }]);
  await expectMarks('throughput', 1, [{ x: 0, y: 4.08 }]);
  for (const [index, mode] of MODES.entries()) {
    const tpcc = results.tpcc.map(({ [mode]: point }) => ({ x: point.tps.median, y: point.latencyMs.median }));
    const delays = results.delays.map((delay) => ({ x: delay.linkDelayMs, y: delay[mode].latencyMs.median }));
    await expectMarks('tpcc', index, tpcc);
    await expectMarks('delays', index, delays);
    await expectMarks('costs', index, [{ x: 2, y: results.costs[0][mode].messages }]);
  }

  assert.match(await page.locator('.warning').first().innerText(), /quick comparison/);
  assert.doesNotMatch(await page.innerText('ul'), /choose/);
  const ruleColour = await page.$eval('#throughput-2006 canvas', (canvas) => {
    const { ctx, chartArea, scales } = Chart.getChart(canvas);
    return [...ctx.getImageData(chartArea.left + 3, Math.round(scales.y.getPixelForValue(1)), 1, 1).data];
  });
  assert.deepEqual(ruleColour, [0x1c, 0x21, 0x27, 255]);
  for (const width of [1600, 1150, 900]) {
    await page.setViewportSize({ width, height: 800 });
    const cutOff = await page.$$eval('.table', (all) => all.filter((box) => box.scrollWidth > box.clientWidth).length);
    assert.equal(cutOff, 0, `tables are cut off at ${width} pixels`);
  }

  await page.setViewportSize({ width: 360, height: 700 });
  await page.waitForFunction(() => document.documentElement.scrollWidth <= 360);
  assert.ok((await page.innerText('body')).includes(machine));
  assert.deepEqual(surprises, []);
});
