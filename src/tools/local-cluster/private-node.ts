// The program that each node of a private cluster runs. It answers every message from its parent with a report. If the
// parent dies, it removes the cluster's folder and exits.

import { rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { loadConfig } from '../../cluster/config/config.js';
import type { ByzantineSettings } from '../../cluster/node/byzantine-engine.js';
import { NodeHost } from '../../cluster/node/node-host.js';
import { runNodeProcess } from '../../cluster/node/node-process.js';
import type { Runtime } from '../../runtime/runtime.js';

/** A module that exports `wrapRuntime(runtime, options): Runtime`, and the options for it. */
export interface RuntimeWrapper {
  readonly module: string;
  readonly options?: unknown;
}

export interface PrivateNodeSettings {
  readonly configPath: string;
  readonly name: string;
  readonly durable: boolean;
  readonly wrap: RuntimeWrapper | undefined;
  readonly byzantine?: ByzantineSettings | undefined;
}

const { configPath, name, durable, wrap, byzantine }: PrivateNodeSettings = JSON.parse(process.argv[2] ?? '');

function exitWithParent(): void {
  try {
    rmSync(dirname(configPath), { recursive: true, force: true, maxRetries: 3 });
  } finally {
    process.kill(process.pid, 'SIGKILL');
  }
}

process.on('disconnect', exitWithParent);
if (!process.connected) exitWithParent();

try {
  const wrapper: { wrapRuntime(runtime: Runtime, options: unknown): Runtime } | undefined =
    wrap && (await import(wrap.module));
  const config = loadConfig(configPath);
  const engines = byzantine && (await import('../../cluster/node/byzantine-engine.js'));
  const host = new NodeHost(config, name, {
    durable,
    engine: byzantine && engines?.byzantineEngine(config.topology, name, byzantine),
    wrap: (runtime) => wrapper?.wrapRuntime(runtime, wrap?.options) ?? runtime,
  });
  process.on('message', () => process.send?.(host.report(), () => {}));
  await runNodeProcess(host);
  process.exit(0);
} catch (error) {
  console.error((error as Error).message);
  process.exit(1);
}
