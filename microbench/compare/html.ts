// Renders the report as one HTML file. The file embeds its charting library, and its policy forbids loading anything.

import { readFileSync } from 'node:fs';
import { PROFILES } from '../profiles.js';
import type { Comparison } from './comparison.js';
import { type Report, type Section, sectionsOf, settingOf } from './sections.js';

const POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'";

const STYLE = `
body { margin: 0 auto; max-width: 78rem; padding: 1rem 1rem 3rem; font: 16px/1.5 system-ui, sans-serif; color: #1c2127; background: #fff; }
h1 { font-size: 1.6rem; line-height: 1.25; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #d5d9de; font-size: 1.25rem; }
h3 { margin: 2rem 0 0; font-size: 1.05rem; }
p { margin: .25rem 0 .75rem; color: #525a64; }
li { margin-bottom: .4rem; }
.warning { padding: .5rem .75rem; border-left: 4px solid #b45309; background: #fef3e2; color: inherit; }
.exhibit { display: flex; flex-wrap: wrap; gap: 1rem 2rem; align-items: start; }
.plot { flex: 1 1 30rem; position: relative; height: 22rem; min-width: 0; }
.table { flex: 1 1 min-content; overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-size: .875rem; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .5rem; border-bottom: 1px solid #e6e9ec; text-align: right; vertical-align: bottom; }
td { white-space: nowrap; }
.text { text-align: left; }`;

/**
 * Draws each canvas from its plot. A curve with a `tag` has no legend entry, and shows the tag at its upper end if it
 * fits. A plot's `rule` has its label in the margin, where no bar can cover it.
 */
const SCRIPT = `
const tags = {
  id: 'tags',
  afterDatasetsDraw({ ctx, data, scales }) {
    ctx.save();
    Object.assign(ctx, { fillStyle: '#525a64', font: '12px system-ui, sans-serif', textBaseline: 'top' });
    let freeUntil = Infinity;
    for (const { tag, data: [end] } of data.datasets.filter(({ tag }) => tag).reverse()) {
      const left = scales.x.getPixelForValue(end.x) + 3;
      if (left + ctx.measureText(tag).width > freeUntil) continue;
      ctx.fillText(tag, left, scales.y.getPixelForValue(end.y) + 2);
      freeUntil = left - 3;
    }
    ctx.restore();
  },
};
const ruled = ({ y, label }) => ({
  id: 'rule',
  afterDatasetsDraw({ ctx, chartArea, scales }) {
    const top = Math.round(scales.y.getPixelForValue(y));
    ctx.save();
    Object.assign(ctx, { fillStyle: '#1c2127', font: '12px system-ui, sans-serif', textBaseline: 'middle' });
    ctx.fillRect(chartArea.left, top - 1, chartArea.width, 2);
    ctx.fillText(label, chartArea.right + 4, top);
    ctx.restore();
  },
});
const labels = { usePointStyle: true, filter: (item, data) => !data.datasets[item.datasetIndex].tag };
for (const canvas of document.querySelectorAll('canvas')) {
  const { rule, ...plot } = JSON.parse(canvas.dataset.plot);
  const layout = { padding: { right: rule ? 42 : 0 } };
  const plugins = { legend: { labels }, title: { display: true, text: canvas.ariaLabel } };
  const options = { ...plot.options, animation: false, maintainAspectRatio: false, layout, plugins };
  new Chart(canvas, { ...plot, options, plugins: rule ? [tags, ruled(rule)] : [tags] });
}`;

export function htmlOf(comparison: Comparison): string {
  const profiles = comparison.profiles.map(
    (results) => `<h2>Profile ${escaped(results.profile)}</h2>
<p>This is ${escaped(PROFILES[results.profile].description)}.</p>
${sectionsOf(results, comparison.plan).map(section).join('\n')}`,
  );
  return page(
    'Coordinated and uncoordinated termination',
    `<p>${escaped(settingOf(comparison))} The tables and the figure are numbered as in Camargos, Wieloch, Pedone and Madeira,
<cite>A Highly Available Log Service for Transaction Termination</cite> (2008).</p>
${comparison.warnings.map(warning).join('\n')}
<h2>Which to choose</h2>
<ul>${comparison.advice.map((sentence) => `<li>${escaped(sentence)}</li>`).join('\n')}</ul>
${profiles.join('\n')}`,
  );
}

export function htmlOfReport({ title, setting, warnings, sections }: Report): string {
  return page(title, [`<p>${escaped(setting)}</p>`, ...warnings.map(warning), ...sections.map(section)].join('\n'));
}

function page(title: string, bodyHtml: string): string {
  const library = readFileSync(new URL('chart.umd.min.js', import.meta.resolve('chart.js')), 'utf8');
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="${POLICY}">
<title>SprintDB: ${escaped(title)}</title>
<style>${STYLE}</style>
<h1>${escaped(title)}</h1>
${bodyHtml}
<script>${library.replace(/^\/\/# sourceMappingURL=.*$/m, '')}</script>
<script>${SCRIPT}</script>
</html>
`;
}

function warning(text: string): string {
  return `<p class="warning">${escaped(text)}</p>`;
}

function section({ id, title, caption, rows, textColumns, plot }: Section): string {
  const line = (row: readonly string[], index: number): string => {
    const tag = index === 0 ? 'th' : 'td';
    const cells = row.map(
      (cell, column) => `<${tag}${column < textColumns ? ' class="text"' : ''}>${escaped(cell)}</${tag}>`,
    );
    return `<tr>${cells.join('')}</tr>`;
  };
  const canvas = `<canvas role="img" aria-label="${escaped(title)}" data-plot="${escaped(JSON.stringify(plot ?? {}))}"></canvas>`;
  return `<section id="${escaped(id)}">
<h3>${escaped(title)}</h3>
<p>${escaped(caption)}</p>
<div class="exhibit">${plot ? `<div class="plot">${canvas}</div>` : ''}
<div class="table" tabindex="0"><table>${rows.map(line).join('\n')}</table></div></div>
</section>`;
}

function escaped(text: string): string {
  return text.replace(/[&<>"]/g, (character) => `&#${character.charCodeAt(0)};`);
}
