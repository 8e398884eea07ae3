// The system's Chromium, for the tests and scripts that need a browser.

import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';

const executablePath = ['chromium', 'chromium-browser', 'google-chrome']
  .flatMap((name) => process.env.PATH.split(delimiter).map((folder) => join(folder, name)))
  .find(existsSync);

/** Why there is no browser, or false. */
export const noChromium = !executablePath && 'Chromium is not on the PATH';

export async function launchChromium() {
  if (noChromium) throw new Error(`${noChromium}. On Debian: apt install chromium.`);
  return (await import('playwright-core')).chromium.launch({ executablePath });
}
