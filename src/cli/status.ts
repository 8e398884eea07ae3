import { describeMulticast } from '../cluster/config/multicast.js';
import { groupOf } from '../consensus/log-groups.js';
import type { ClusterHealth } from '../tools/monitor/health.js';
import { command, configOption, jsonOption } from './options.js';
import { aligned, report } from './output.js';

const CHECK_TIMEOUT_MS = 2000;

export const statusCommand = command({
  command: 'status',
  describe: 'Show nodes and shards, and whether another failure can be survived',
  builder: (yargs) =>
    yargs
      .options({ ...configOption, ...jsonOption })
      .epilogue('Exits with 1 when the cluster cannot serve.')
      .example('$0 status --json', 'For a script; "survivesFailure" says whether a node may be stopped'),
  handler: async ({ config, json }) => {
    const { loadConfig } = await import('../cluster/config/config.js');
    const { HealthChecker } = await import('../tools/monitor/health.js');
    const checker = new HealthChecker(loadConfig(config));
    const { health } = await checker.check(CHECK_TIMEOUT_MS).finally(() => checker.close());
    report(json, health, describe(health));
    if (!health.serving) process.exitCode = 1;
  },
});

function describe(health: ClusterHealth): string[] {
  const { summary, warnings, termination, rounds, fallback, leader, procedures, nodes, shards } = health;
  const { groups } = health;
  const leaders = groups?.map((group) => group.leader) ?? [leader];
  const nodeRows = nodes.map(({ name, roles, group, address, up, drained, note, pid, rssBytes }) => [
    name,
    roles.join(', ') + (group === undefined ? '' : ` of group ${group}`) + (leaders.includes(name) ? ' (leader)' : ''),
    address,
    `${pid ?? '-'}`,
    rssBytes === null ? '-' : `${Math.round(rssBytes / 1e6)} MB`,
    (up ? 'up' : 'DOWN') + (drained ? ', drained' : '') + (note === null ? '' : `: ${note}`),
  ]);
  const shardRows = shards.map(({ id, node, incarnation, standbys }) => [
    `${id}`,
    node ?? 'NONE',
    `${incarnation || '-'}`,
    standbys.join(', ') || '-',
    ...(groups ? [`${groupOf(id, groups.length)}`] : []),
  ]);
  return [
    summary,
    ...warnings.map((warning) => `Warning: ${warning}`),
    `Termination is ${termination}, in ${rounds} rounds${fallback === null ? '' : ' (fallen back)'}.`,
    ...describeMulticast(health.multicast),
    ...(procedures === null ? [] : [`Version ${procedures} of the procedures is deployed.`]),
    '',
    ...aligned([['node', 'roles', 'address', 'pid', 'memory', 'state'], ...nodeRows]),
    '',
    ...aligned([['shard', 'node', 'incarnation', 'standbys', ...(groups ? ['group'] : [])], ...shardRows]),
  ];
}
