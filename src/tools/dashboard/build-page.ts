// Joins the dashboard's files into one self-contained document, with a content security policy that allows no other
// code.

import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';

/** The compiler does not copy the page's files, so they are read from the source folder. */
const PAGE = new URL('../../../../src/tools/dashboard/page/', import.meta.url);

export function buildPage(): { html: string; policy: string } {
  const read = (name: string, base: URL | string = PAGE): string =>
    readFileSync(new URL(name, base), 'utf8').replaceAll('\r\n', '\n');
  const hash = (text: string): string => `'sha256-${createHash('sha256').update(text).digest('base64')}'`;
  const style = read('page.css');
  const scripts = [read('chart.umd.js', import.meta.resolve('chart.js')), read('page.js')];
  return {
    html: read('page.html')
      .replace('</head>', () => `<style>${style}</style></head>`)
      .replace('</body>', () => `${scripts.map((script) => `<script>${script}</script>`).join('')}</body>`),
    policy: [
      "default-src 'none'",
      `script-src ${scripts.map(hash).join(' ')}`,
      `style-src ${hash(style)}`,
      "connect-src 'self'",
      'img-src data:',
      "frame-ancestors 'none'",
    ].join('; '),
  };
}
