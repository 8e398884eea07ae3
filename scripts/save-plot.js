// Saves one plot of a report of `sprintdb compare` as a picture.

import { pathToFileURL } from 'node:url';
import { launchChromium } from './chromium.js';

const [report, exhibit, picture] = process.argv.slice(2);
if (picture === undefined) {
  console.error('Usage: node scripts/save-plot.js compare.html tpcc-2006 plot.png');
  process.exit(1);
}
const browser = await launchChromium();
try {
  const page = await browser.newPage({ viewport: { width: 760, height: 800 }, deviceScaleFactor: 2 });
  await page.goto(pathToFileURL(report).href);
  const exhibits = await page.$$eval('section:has(canvas)', (sections) => sections.map(({ id }) => id));
  if (!exhibits.includes(exhibit)) throw new Error(`The report's plots are ${exhibits.join(', ')}.`);
  await page.locator(`#${exhibit} canvas`).screenshot({ path: picture });
} finally {
  await browser.close();
}
