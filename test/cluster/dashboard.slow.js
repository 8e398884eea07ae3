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

test("the page shows a killed node's shard move, who blocks whom, and HTML in names and statements as text", {
  skip: noChromium,
}, async (t) => {
  const roles = { log1: ['acceptor', 'coordinator'], data1: ['data'], [HOSTILE]: ['data'] };
  const cluster = await startPrivateCluster({ shards: 2, roles });
  const dashboard = startSprintdb(['dashboard', '--json', '--config', cluster.configPath]);
  const db = await connect(cluster.configPath, { timeoutMs: 60_000, clientName: HOSTILE });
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

  const row = (panel, hasText) => page.locator(`${panel} tbody tr`, { hasText });
  await row('#usage', /^0data1[\d.]+ kB\d+%[1-9]/).waitFor();

  const marked = `UPDATE note SET text = '${HOSTILE}</td>'`;
  await db.exec("CREATE TABLE note (text); INSERT INTO note VALUES ('')");
  const holder = await db.begin();
  await holder.query(
    `${marked} WHERE (WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 300000) SELECT max(i) FROM n)`,
  );
  const waiter = db.query('DELETE FROM note');
  await row('#blocking', 'DELETE FROM note').waitFor();
  const [id, client, , ...rest] = await row('#blocking', marked).locator('td').allTextContents();
  assert.deepEqual([client, ...rest.slice(0, 2)], [HOSTILE, 'idle', '1']);
  await row('#blocking', 'DELETE FROM note').getByText(`waits for ${id}`).waitFor();
  await row('#slowest', marked).waitFor();
  assert.equal(await page.locator('img').count(), 0);
  assert.equal(await db.cancel(id), true);
  await waiter;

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
  if (process.env.DASHBOARD_SCREENSHOT)
    await page.screenshot({ path: process.env.DASHBOARD_SCREENSHOT, fullPage: true });
});
