import assert from 'node:assert/strict';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';

const ROOT = join(import.meta.dirname, '..', '..');

const withoutCodeBlocks = (markdown) => markdown.replace(/^```.*?^```/gms, '');
const readPage = (path) => readFileSync(join(ROOT, path), 'utf8');

/** GitHub makes a heading's anchor by lowering its case, dropping punctuation and turning spaces into hyphens. */
function anchorsIn(markdown) {
  return Array.from(withoutCodeBlocks(markdown).matchAll(/^#+ (.*)/gm), ([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-'),
  );
}

/** The relative links of a page that lead to no file, or to no heading. */
function brokenLinks(page, markdown) {
  const links = Array.from(withoutCodeBlocks(markdown).matchAll(/\]\((?!https?:)([^)]+)\)/g), ([, link]) => link);
  return links.filter((link) => {
    const [file, anchor] = link.split('#');
    const path = join(dirname(page), file);
    if (!existsSync(join(ROOT, path))) return true;
    return anchor !== undefined && !anchorsIn(file === '' ? markdown : readPage(path)).includes(anchor);
  });
}

test('every relative link in the README and the docs leads to a file, and to its heading', () => {
  const docs = readdirSync(join(ROOT, 'docs')).filter((name) => name.endsWith('.md'));
  const pages = ['README.md', ...docs.map((name) => `docs/${name}`)];
  assert.deepEqual(
    pages.flatMap((page) => brokenLinks(page, readPage(page)).map((link) => `${page}: ${link}`)),
    [],
  );
});

test('the check sees a missing file, and a missing heading on the same page or another', () => {
  const sound = ['#a-nodes-folder', '../README.md#sprintdb', '../package.json'];
  const broken = ['absent.md', '#comment', '../README.md#absent'];
  const links = [...sound, ...broken].map((link) => `[text](${link})`).join(' ');
  assert.deepEqual(
    brokenLinks('docs/page.md', `## A node's \`folder\`\n\`\`\`sh\n# comment\n\`\`\`\n${links}`),
    broken,
  );
});
