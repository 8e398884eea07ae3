import { accessSync, constants, mkdirSync, statSync, writeFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { SprintError } from '../runtime/sprint-error.js';
import { consensusOption, countOption } from './benchmark-options.js';
import { command, jsonOption } from './options.js';
import { report } from './output.js';

export const compareCommand = command({
  command: 'compare',
  describe: 'Measure coordinated against uncoordinated termination, and write a report',
  builder: (yargs) =>
    yargs
      .options({
        quick: {
          type: 'boolean',
          default: false,
          describe: 'About three minutes, not fifteen, and only tentative advice',
        },
        out: {
          type: 'string',
          default: 'compare.html',
          requiresArg: true,
          describe: 'The HTML report. The raw figures go beside it, as .json',
        },
        profile: {
          type: 'string',
          choices: ['today', '2006'] as const,
          requiresArg: true,
          describe: "Only this machine, or only the paper's, emulated",
          defaultDescription: 'both',
        },
        bound: { ...countOption('bound', 'The bound on mean latency, in milliseconds', 1, 1000), default: 10 },
        consensus: {
          ...consensusOption,
          describe: 'What keeps the coordinated log. With etcd: only this machine, and disk on',
        },
        ...jsonOption,
      })
      .example('$0 compare --quick --out report.html', 'A first look, and report.json'),
  handler: async ({ quick, out, profile, bound, consensus, json }) => {
    const stem = resolve(out).replace(/\.(html?|json)$/i, '');
    const files = { html: /\.html?$/i.test(out) ? resolve(out) : `${stem}.html`, json: `${stem}.json` };
    for (const path of Object.values(files)) expectWritable(path);

    const { runComparison } = await import('../../microbench/compare/compare.js');
    const { FULL_PLAN, QUICK_PLAN } = await import('../../microbench/compare/comparison.js');
    const { describeComparison } = await import('../../microbench/compare/sections.js');
    const { htmlOf } = await import('../../microbench/compare/html.js');
    const whole = quick ? QUICK_PLAN : FULL_PLAN;
    // Skip the experiments that slow down, count or turn off the disk and links, since etcd's are beyond our control.
    const plan: typeof whole =
      consensus === 'etcd' ? { ...whole, profiles: ['today'], disks: ['on'], participants: [], delaysMs: [] } : whole;
    const comparison = await runComparison(
      { ...plan, boundMs: bound, profiles: profile ? [profile] : plan.profiles },
      { consensus },
    );
    report(json, comparison, describeComparison(comparison).split('\n'));
    writeFileSync(files.json, `${JSON.stringify(comparison, null, 2)}\n`);
    writeFileSync(files.html, htmlOf(comparison));
    console.error(`\nWrote ${files.html} and ${files.json}`);
  },
});

/** Checks the output path at the start, so that a bad one does not waste minutes of measuring. */
function expectWritable(path: string): void {
  try {
    mkdirSync(dirname(path), { recursive: true });
    const existing = statSync(path, { throwIfNoEntry: false });
    if (existing?.isDirectory()) throw new Error('it is a folder');
    accessSync(existing ? path : dirname(path), constants.W_OK);
  } catch (cause) {
    throw new SprintError('MISUSE', `Cannot write ${path}: ${(cause as Error).message}. Give --out another path.`);
  }
}
