import { accessSync, constants, mkdirSync, statSync, writeFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { SprintError } from '../runtime/sprint-error.js';
import { consensusOption, countOption } from './benchmark-options.js';
import { command, jsonOption } from './options.js';
import { report } from './output.js';

/** What can be compared, and the options that apply only to it. */
const KINDS = {
  termination: { compare: ofTermination, options: ['profile', 'bound', 'consensus'] },
  rounds: { compare: ofRounds, options: ['rounds'] },
  multicast: { compare: ofMulticast, options: ['multicast'] },
} as const;

export const compareCommand = command({
  command: 'compare',
  describe: 'Measure the kinds of termination, the modes of rounds or the multicasts, and write a report',
  builder: (yargs) =>
    yargs
      .options({
        what: {
          choices: ['termination', 'rounds', 'multicast'] as const,
          default: 'termination' as const,
          requiresArg: true,
          describe: 'The setting whose values are compared',
        },
        rounds: {
          type: 'string',
          requiresArg: true,
          describe: 'With --what rounds: the modes to measure, separated by commas',
          defaultDescription: 'all',
        },
        multicast: {
          type: 'string',
          requiresArg: true,
          describe: 'With --what multicast: the protocols to measure, separated by commas',
          defaultDescription: 'all',
        },
        quick: {
          type: 'boolean',
          default: false,
          describe: 'Rough figures in about three minutes, not fifteen (termination) or six (the others)',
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
        bound: {
          ...countOption('bound', 'The bound on mean latency, in milliseconds', 1, 1000),
          defaultDescription: '10',
        },
        consensus: {
          ...consensusOption,
          describe: 'What keeps the coordinated log. With etcd: only this machine, and disk on',
        },
        ...jsonOption,
      })
      .example('$0 compare --quick --out report.html', 'A first look, and report.json')
      .example('$0 compare --what rounds --rounds classic,generic', 'Two of the modes of rounds')
      .example('$0 compare --what multicast --multicast basecast,fastcast', 'Two of the multicast protocols'),
  handler: async (options) => {
    const { what, out, json } = options;
    for (const name of Object.values(KINDS).flatMap((kind) => (kind === KINDS[what] ? [] : kind.options))) {
      if (options[name] === undefined) continue;
      throw new SprintError('MISUSE', `--${name} does not apply to --what ${what}. Leave it out, or change --what.`);
    }
    const stem = resolve(out).replace(/\.(html?|json)$/i, '');
    const files = { html: /\.html?$/i.test(out) ? resolve(out) : `${stem}.html`, json: `${stem}.json` };
    for (const path of Object.values(files)) expectWritable(path);

    const { comparison, text, html } = await KINDS[what].compare(options);
    report(json, comparison, text.split('\n'));
    writeFileSync(files.json, `${JSON.stringify(comparison, null, 2)}\n`);
    writeFileSync(files.html, html);
    console.error(`\nWrote ${files.html} and ${files.json}`);
  },
});

interface Choices {
  readonly quick: boolean;
  readonly rounds: string | undefined;
  readonly multicast: string | undefined;
  readonly profile: 'today' | '2006' | undefined;
  readonly bound: number | undefined;
  readonly consensus: 'paxos' | 'etcd' | undefined;
}

interface Compared {
  readonly comparison: object;
  readonly text: string;
  readonly html: string;
}

async function ofTermination({ quick, profile, bound, consensus }: Choices): Promise<Compared> {
  const { runComparison } = await import('../../microbench/compare/compare.js');
  const { FULL_PLAN, QUICK_PLAN } = await import('../../microbench/compare/comparison.js');
  const { describeComparison } = await import('../../microbench/compare/sections.js');
  const { htmlOf } = await import('../../microbench/compare/html.js');
  const whole = quick ? QUICK_PLAN : FULL_PLAN;
  // Skip the experiments that slow down, count or turn off the disk and links, since etcd's are beyond our control.
  const plan: typeof whole =
    consensus === 'etcd' ? { ...whole, profiles: ['today'], disks: ['on'], participants: [], delaysMs: [] } : whole;
  const comparison = await runComparison(
    { ...plan, boundMs: bound ?? plan.boundMs, profiles: profile ? [profile] : plan.profiles },
    { consensus },
  );
  return { comparison, text: describeComparison(comparison), html: htmlOf(comparison) };
}

async function ofRounds({ quick, rounds }: Choices): Promise<Compared> {
  const { compareRounds } = await import('../../microbench/compare/rounds/compare.js');
  const { ALL_MODES, FULL_ROUNDS_PLAN, QUICK_ROUNDS_PLAN } = await import(
    '../../microbench/compare/rounds/comparison.js'
  );
  const { reportOnRounds } = await import('../../microbench/compare/rounds/report.js');
  const { describeReport } = await import('../../microbench/compare/sections.js');
  const { htmlOfReport } = await import('../../microbench/compare/html.js');
  const plan = quick ? QUICK_ROUNDS_PLAN : FULL_ROUNDS_PLAN;
  const comparison = await compareRounds({
    ...plan,
    modes: rounds === undefined ? plan.modes : modesIn('rounds', rounds, ALL_MODES),
  });
  const laidOut = reportOnRounds(comparison);
  return { comparison, text: describeReport(laidOut), html: htmlOfReport(laidOut) };
}

async function ofMulticast({ quick, multicast }: Choices): Promise<Compared> {
  const { compareMulticast } = await import('../../microbench/compare/multicast/compare.js');
  const { FULL_MULTICAST_PLAN, QUICK_MULTICAST_PLAN } = await import(
    '../../microbench/compare/multicast/comparison.js'
  );
  const { reportOnMulticast } = await import('../../microbench/compare/multicast/report.js');
  const { describeReport } = await import('../../microbench/compare/sections.js');
  const { htmlOfReport } = await import('../../microbench/compare/html.js');
  const plan = quick ? QUICK_MULTICAST_PLAN : FULL_MULTICAST_PLAN;
  const protocols = multicast === undefined ? plan.protocols : modesIn('multicast', multicast, plan.protocols);
  const comparison = await compareMulticast({ ...plan, protocols });
  const laidOut = reportOnMulticast(comparison);
  return { comparison, text: describeReport(laidOut), html: htmlOfReport(laidOut) };
}

function modesIn<Mode extends string>(option: string, list: string, modes: readonly Mode[]): Mode[] {
  const names = new Set(
    String(list)
      .trim()
      .split(/\s*,\s*/),
  );
  return [...names].map((name) => {
    const mode = modes.find((known) => known === name);
    if (mode) return mode;
    throw new SprintError('MISUSE', `--${option} must list some of ${modes.join(', ')}, not "${name}".`);
  });
}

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
