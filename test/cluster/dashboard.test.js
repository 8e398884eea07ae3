// Set DASHBOARD_SCREENSHOT to a path to keep a picture of the page.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { connect } from '#src/client/index.js';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { launchChromium, noChromium } from '../../scripts/chromium.js';
import { startSprintdb } from '../support/command-line.js';
import { eventually } from '../support/eventually.js';
import { startTransfers } from '../support/transfer-load.js';

const HOSTILE = '<img src=x onerror=alert(1)>';

test("the page shows a killed node's shard move, the node removed, and HTML in a name as text", {
  skip: noChromium,
}, async (t) => {
  const roles = { log1: ['acceptor', 'coordinator'], data1: ['data'], [HOSTILE]: ['data'] };
  const cluster = await startPrivateCluster({ shards: 2, roles });
  const dashboard = startSprintdb(['dashboard', '--json', '--config', cluster.configPath]);
  const db = await connect(cluster.configPath, { timeoutMs: 60_000 });
  const browser = await launchChromium();
  t.after(() => Promise.all([browser.close(), dashboard.child.kill(), db.close(), cluster.stop()]));
  await db.move(0, 'data1');
  const load = await startTransfers(db);

  const { url } = JSON.parse(await eventually(() => dashboard.stdout));
  const page = await browser.newPage({ viewport: { width: 1200, height: 820 } });
  page.setDefaultTimeout(90_000);
  const surprises = [];
  page.on('dialog', (dialog) => surprises.push(dialog.message()));
  page.on('pageerror', (error) => surprises.push(error.message));
  page.on('console', (message) => surprises.push(message.text()));
  page.on('request', (request) => request.url().startsWith(url) || surprises.push(request.url()));
  await page.goto(url);
  const card = (name) => page.locator('.node', { has: page.getByRole('heading', { name, exact: true }) });
  await card('data1')
    .getByText(/shard 0 · incarnation \d+/)
    .waitFor();
  await card('log1').getByText('leader').waitFor();
  await page.locator('#throughput', { hasText: /^[1-9]/ }).waitFor();
  await page.locator('#latency', { hasText: /median .*p99/ }).waitFor();

  await cluster.kill('data1');
  await card(HOSTILE)
    .getByText(/shard 0 · incarnation \d+/)
    .waitFor();
  await card('data1').getByText('down').waitFor();
  await page.locator('#events').getByText(`Shard 0 is on ${HOSTILE}`).waitFor();
  await load.stop();

  cluster.remove('data1');
  await card('data1').waitFor({ state: 'detached' });
  await page.locator('#events').getByText('data1 is no longer listed').waitFor();
  assert.equal(await page.locator('img').count(), 0);
  assert.deepEqual(surprises, []);
  if (process.env.DASHBOARD_SCREENSHOT) await page.screenshot({ path: process.env.DASHBOARD_SCREENSHOT });
});
