import type { Move, NodeShare } from '../tools/rebalance/plan.js';
import { command, configOption, jsonOption, relocationTimeoutOption, wholeNumber } from './options.js';
import { aligned, printable, report } from './output.js';

export const rebalanceCommand = command({
  command: 'rebalance',
  describe: 'Even out size and load over the data nodes, while they serve',
  builder: (yargs) =>
    yargs
      .options({
        'dry-run': { type: 'boolean', default: false, describe: 'Show the moves, and make none' },
        seconds: {
          type: 'number',
          default: 3,
          describe: 'How long to measure the load; 0 goes by size alone',
          coerce: wholeNumber('--seconds', 0, 3600),
        },
        ...configOption,
        timeout: { ...relocationTimeoutOption.timeout, describe: 'Seconds to wait for each move' },
        ...jsonOption,
      })
      .epilogue('Shards move one at a time. After an interruption, run it again.')
      .example('$0 rebalance --dry-run', 'See what a new data node would get'),
  handler: async ({ config: path, dryRun, seconds, timeout, json }) => {
    const { loadConfig } = await import('../cluster/config/config.js');
    const { say } = await import('../tools/harness/progress.js');
    const { surveyCluster } = await import('../tools/rebalance/survey.js');
    const { planMoves } = await import('../tools/rebalance/plan.js');
    const { makeMoves } = await import('../tools/rebalance/make-moves.js');
    const config = loadConfig(path);
    const timeoutMs = timeout * 1000;
    const { nodes, shards, leftOut } = await surveyCluster(config, { sampleMs: seconds * 1000, timeoutMs });
    const { moves, before, after } = planMoves(nodes, shards);
    const onMove = (move: Move, index: number): void =>
      say(printable(`Moving ${index + 1} of ${moves.length}: ${describeMove(move)}`));
    if (!dryRun) await makeMoves(config, moves, { timeoutMs, onMove });

    const count = `${moves.length} ${moves.length === 1 ? 'move' : 'moves'}`;
    const made = dryRun
      ? [`Would make ${count}:`, ...moves.map((move) => `  ${describeMove(move)}`)]
      : [`Made ${count}.`];
    report(json, { dryRun, moves, before, after, leftOut }, [
      ...(moves.length > 0 ? made : ['No move would make the data nodes noticeably more even.']),
      ...leftOut.map(({ node, reason }) => `${node} is left out: ${reason}.`),
      '',
      ...table(before, after),
    ]);
  },
});

function describeMove({ shard, from, to }: Move): string {
  const parts = from.node === to.node ? [] : [`from ${from.node} to ${to.node}`];
  const gone = from.standbys.filter((node) => !to.standbys.includes(node));
  const come = to.standbys.filter((node) => !from.standbys.includes(node));
  if (come.length > 0) parts.push(`standby from ${gone.join(', ')} to ${come.join(', ')}`);
  return `shard ${shard} ${parts.join(', ')}`;
}

function table(before: readonly NodeShare[], after: readonly NodeShare[]): string[] {
  const cellsOf = ({ node, shards, standbys, bytes, load }: NodeShare): string[] => [
    node,
    `${shards}`,
    `${standbys}`,
    `${(bytes / 1e6).toFixed(1)} MB`,
    `${Math.round(load * 100)}%`,
  ];
  const later = after.map(cellsOf);
  const rows = before.map((share, row) =>
    cellsOf(share).map((cell, column) => (cell === later[row]?.[column] ? cell : `${cell} → ${later[row]?.[column]}`)),
  );
  return aligned([['node', 'shards', 'standbys', 'size', 'load'], ...rows]);
}
