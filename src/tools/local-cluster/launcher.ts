// Starts the configured nodes that belong on this machine, as processes in the background.

import { type ChildProcess, spawn } from 'node:child_process';
import { lookup } from 'node:dns/promises';
import { closeSync, fstatSync, openSync, readFileSync } from 'node:fs';
import { networkInterfaces } from 'node:os';
import type { Config, NodeConfig } from '../../cluster/config/config.js';
import { nodeCredentials, serverSettings } from '../../cluster/config/credentials.js';
import { logFileOf, rotateLog } from '../../cluster/node/log-file.js';
import { checkFolder } from '../../cluster/node/node-folder.js';
import { runningPid } from '../../cluster/node/pid-file.js';
import { makePrivateFolder } from '../../runtime/process/files.js';
import { isLoopback, splitAddress } from '../../runtime/sockets/address.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { performance, sleep } from '../../runtime/timers.js';
import { type Probe, probeNode } from '../monitor/probe.js';
import { exitReason } from './exit-reason.js';

const MIN_POLL_MS = 50;
const MAX_POLL_MS = 500;
/**
 * If nodes that this command did not start are down, the others may never be ready. The command waits only this long.
 */
const PARTIAL_CLUSTER_WAIT_MS = 2000;

export interface LaunchedNode {
  readonly name: string;
  readonly pid: number;
  /** False if the node was already running. */
  readonly started: boolean;
  readonly waitingFor: string | null;
}

interface Child {
  readonly node: NodeConfig;
  readonly process: ChildProcess;
  readonly logStart: number;
}

export async function nodesOfThisMachine(config: Config): Promise<NodeConfig[]> {
  const own = Object.values(networkInterfaces()).flatMap((list) => list?.map(({ address }) => address) ?? []);
  const isHere = async (node: NodeConfig): Promise<boolean> => {
    const found = await lookup(splitAddress(node.address).host, { all: true }).catch(() => []);
    return found.some(({ address }) => isLoopback(address) || own.includes(address));
  };
  const here = await Promise.all(config.nodes.map(isHere));
  return config.nodes.filter((_, index) => here[index]);
}

/**
 * Starts each node by running `command` with the node's name added. Resolves when all of them are ready, or when they
 * wait for a deploy or for other nodes that are down. If a node dies meanwhile, the nodes that this call started are
 * killed.
 */
export async function launchNodes(
  config: Config,
  nodes: readonly NodeConfig[],
  { command, timeoutMs }: { command: readonly string[]; timeoutMs: number },
): Promise<LaunchedNode[]> {
  for (const node of nodes) {
    serverSettings(config, node);
    checkFolder(node.folder, node.name, config.topology);
  }
  const children = nodes.filter((node) => runningPid(node.folder) === undefined).map((node) => start(node, command));
  const credentials = nodeCredentials(config);
  const startedMs = performance.now();
  const deadlineMs = startedMs + timeoutMs;
  // Each poll opens a connection to every node. During a slow start, frequent polls would take CPU from the nodes.
  const pauseMs = (): number => Math.min(Math.max(MIN_POLL_MS, (performance.now() - startedMs) / 10), MAX_POLL_MS);
  let answeringSinceMs: number | undefined;
  for (; ; await sleep(pauseMs())) {
    const probes = await Promise.all(config.nodes.map((node) => probeNode(node, credentials)));
    await failIfAnyDied(children);
    const states = nodes.map((node) => stateOf(node, probes[config.nodes.indexOf(node)], children));
    const launched = states.filter((state) => typeof state !== 'string');
    const unready = launched.filter(({ waitingFor }) => waitingFor !== null);
    if (launched.length === nodes.length) {
      answeringSinceMs ??= performance.now();
      const othersAreDown = probes.some(({ report }) => !report);
      const awaitsDeploy = ({ name }: LaunchedNode): boolean =>
        probes.some(({ report }) => report?.name === name && report.hasOtherCode);
      const hasWaited = performance.now() > answeringSinceMs + PARTIAL_CLUSTER_WAIT_MS;
      if (unready.every(awaitsDeploy) || (othersAreDown && hasWaited)) return launched;
    }
    if (performance.now() > deadlineMs) {
      const waits = unready.map(({ name, waitingFor }) => `${name} is waiting for ${waitingFor}`);
      const problems = [...states.filter((state) => typeof state === 'string'), ...waits].join('\n  ');
      throw new SprintError(
        'UNAVAILABLE',
        `The nodes are running but not ready. "sprintdb down" stops them.\n  ${problems}`,
      );
    }
  }
}

function start(node: NodeConfig, command: readonly string[]): Child {
  makePrivateFolder(node.folder);
  // Rotate the log now. If the node did it while starting, the reason for a failed start could move to the older file.
  rotateLog(node);
  const log = openSync(logFileOf(node), 'a', 0o600);
  const logStart = fstatSync(log).size;
  const child = spawn(process.execPath, [...command, node.name], { detached: true, stdio: ['ignore', log, log] });
  closeSync(log);
  child.unref();
  return { node, process: child, logStart };
}

/** Returns the node's state, or a line that says why the node has not answered. */
function stateOf(node: NodeConfig, probe: Probe | undefined, children: readonly Child[]): LaunchedNode | string {
  const pid = runningPid(node.folder);
  if (pid === undefined || probe?.report?.pid !== pid) return `${node.name}: ${probe?.problem ?? 'not started'}`;
  const started = children.some((child) => child.process.pid === pid);
  return { name: node.name, pid, started, waitingFor: probe.report.waitingFor };
}

async function failIfAnyDied(children: readonly Child[]): Promise<void> {
  const hasEnded = ({ process }: Child): boolean => process.exitCode !== null || process.signalCode !== null;
  const dead = children.find(hasEnded);
  if (!dead) return;
  for (const child of children) child.process.kill('SIGKILL');
  while (!children.every(hasEnded)) await sleep(10);
  const reason = exitReason(readFileSync(logFileOf(dead.node)).subarray(dead.logStart).toString());
  throw new SprintError('UNAVAILABLE', `${dead.node.name} could not start: ${reason}`);
}
