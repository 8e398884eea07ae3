// Slows down the disk and the network of each node of a private cluster, by wrapping the node's runtime. The roles
// cannot tell, and all modes are treated alike. The conditions are read from a file, so that they can
// change while the nodes run.

import { readFileSync } from 'node:fs';
import type { Disk, DiskFile } from '../src/runtime/disk.js';
import type { Network, NodeId } from '../src/runtime/network.js';
import type { Meter, Runtime } from '../src/runtime/runtime.js';

export interface Conditions {
  /** How long a sync takes for each consensus instance in it, as if each instance were synced by itself. */
  readonly instanceSyncMs: number;
  /** The one-way delay between any two processes. */
  readonly linkDelayMs: number;
  /** The further one-way delay between nodes at different sites. A client is at the site of whichever node it calls. */
  readonly siteDelayMs?: number;
  readonly sites?: Readonly<Record<NodeId, string>> | undefined;
}

/** A gauge that shows which version of the conditions file a node has applied. */
export const CONDITIONS_VERSION = 'emulation_version';
/** Clients have no meter, so their messages are counted by the nodes that receive them. */
export const CLIENT_MESSAGES = 'client_messages';

const POLL_MS = 100;

export function wrapRuntime(runtime: Runtime, options: { readonly path: string }): Runtime {
  const read = (): Conditions & { readonly version: number } => JSON.parse(readFileSync(options.path, 'utf8'));
  let conditions = read();
  runtime.clock.every(POLL_MS, () => {
    conditions = read();
  });
  runtime.meter.gauge(CONDITIONS_VERSION, () => conditions.version);
  return emulate(runtime, () => conditions);
}

export function emulate(runtime: Runtime, conditions: () => Conditions): Runtime {
  return { ...runtime, ...slowDisk(runtime, conditions), network: slowNetwork(runtime, conditions) };
}

function slowDisk({ clock, disk, meter }: Runtime, conditions: () => Conditions): { disk: Disk; meter: Meter } {
  let unsyncedInstances = 0;
  let busyUntilMs = 0;
  const slowFile = (file: DiskFile): DiskFile => ({
    get sizeBytes() {
      return file.sizeBytes;
    },
    append: (chunks) => file.append(chunks),
    reserve: (appendBytes) => file.reserve(appendBytes),
    read: (offset, length) => file.read(offset, length),
    truncate: (sizeBytes) => file.truncate(sizeBytes),
    rewrite: (offset) => file.rewrite(offset),
    close: () => file.close(),
    sync(done) {
      const dueMs = Math.max(busyUntilMs, clock.nowMs()) + unsyncedInstances * conditions().instanceSyncMs;
      busyUntilMs = dueMs;
      unsyncedInstances = 0;
      file.sync((error) => {
        const leftMs = dueMs - clock.nowMs();
        if (leftMs > 0) clock.after(Math.round(leftMs), () => done(error));
        else done(error);
      });
    },
  });
  return {
    disk: {
      describe: (name) => disk.describe(name),
      list: () => disk.list(),
      open: (name) => slowFile(disk.open(name)),
      rename: (from, to) => disk.rename(from, to),
      remove: (name) => disk.remove(name),
      syncNames: (done) => disk.syncNames(done),
    },
    // The disk sees only bytes, so the number of instances comes from the acceptor's own counter.
    meter: {
      count(name, amount = 1, label) {
        if (name === 'acceptor_votes') unsyncedInstances += amount;
        meter.count(name, amount, label);
      },
      observe: (name, value) => meter.observe(name, value),
      gauge: (name, read, label) => meter.gauge(name, read, label),
    },
  };
}

/** Clients are not wrapped. So a node delays the messages that it gets from clients, as well as all that it sends. */
function slowNetwork({ clock, network, meter }: Runtime, conditions: () => Conditions): Network {
  const { self } = network;
  return {
    self,
    send(to, service, message) {
      const { linkDelayMs, siteDelayMs = 0, sites } = conditions();
      const isFar = sites?.[to] !== undefined && sites[to] !== sites[self];
      const delayMs = linkDelayMs + (isFar ? siteDelayMs : 0);
      if (delayMs === 0 || to === self) network.send(to, service, message);
      else clock.after(delayMs, () => network.send(to, service, message));
    },
    listen(service, receive) {
      let listening = true;
      const cancel = network.listen(service, (from, message) => {
        if (!from.startsWith('client/')) return receive(from, message);
        meter.count(CLIENT_MESSAGES);
        const { linkDelayMs } = conditions();
        if (linkDelayMs === 0) receive(from, message);
        else clock.after(linkDelayMs, () => listening && receive(from, message));
      });
      return () => {
        listening = false;
        cancel();
      };
    },
    onDisconnect: (listener) => network.onDisconnect(listener),
  };
}
