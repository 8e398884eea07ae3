// The durable part of a log node: its Paxos acceptor and its archive server, which share one journal. If the journal is
// damaged, the node sets its files aside and rejoins the cluster as a new generation (see quorum.ts). If the disk
// fails, the node stops.

import type { NodeId } from '../runtime/network.js';
import type { Runtime } from '../runtime/runtime.js';
import { SprintError } from '../runtime/sprint-error.js';
import { ArchiveServer } from './archive/archive-server.js';
import { isSystemError, Journal } from './journal/journal.js';
import { JournalDamage } from './journal/replay.js';
import { LogNodeContext, type ReplicatedRole } from './log-node/context.js';
import { configMismatch, type Settings } from './log-node/founding.js';
import { Membership } from './log-node/membership.js';
import { Acceptor } from './paxos/acceptor.js';

const SEGMENT_BYTES = 16 << 20;
const SET_ASIDE = 'damaged-';

export interface LogNodeOptions {
  /** All the log nodes, this one among them. */
  readonly members: readonly NodeId[];
  /** False if etcd keeps the log, so that this node holds only the archive. */
  readonly acceptor?: boolean;
  /** These are stored when the cluster is founded. If they differ later, the node stops with a `CONFIG` error. */
  readonly settings?: Settings;
  readonly segmentBytes?: number;
  /** Whether the node reads all its checkpoints at startup, to find damage. */
  readonly checksArchive?: boolean;
}

export class LogNode {
  readonly #runtime: Runtime;
  readonly #options: LogNodeOptions;
  #opened:
    | { readonly context: LogNodeContext; readonly membership: Membership; readonly archive: ArchiveServer }
    | undefined;

  constructor(runtime: Runtime, options: LogNodeOptions) {
    this.#runtime = runtime;
    this.#options = options;
    this.#attempt(() => this.#open());
  }

  /** Why this node cannot vote yet, in words that follow "waiting for". */
  get waitingFor(): string | undefined {
    return this.#opened ? this.#opened.membership.waitingFor : 'its journal to be opened';
  }

  /** Why this node's checkpoint files are not yet known to be intact. The node votes meanwhile. */
  get archiveWaitingFor(): string | undefined {
    return this.#opened?.archive.waitingFor;
  }

  get isCompacting(): boolean {
    return this.#opened?.context.journal.isCompacting === true;
  }

  /** The cluster's identity, a random token chosen when the cluster was founded. */
  get identity(): string | undefined {
    return this.#opened?.membership.founding?.cluster;
  }

  close(): void {
    this.#opened?.context.close();
    this.#opened = undefined;
  }

  #open(): void {
    const runtime = this.#runtime;
    const { members, acceptor = true, settings = {}, segmentBytes = SEGMENT_BYTES } = this.#options;
    const failed = (cause: Error): void => {
      if (this.#opened?.context === context) this.#onFailure(cause);
    };
    const journal = new Journal(runtime, { segmentBytes, failed });
    const context = new LogNodeContext(runtime, members, journal);
    const roles: ReplicatedRole[] = acceptor ? [new Acceptor(context)] : [];
    const archive = new ArchiveServer(context);
    roles.push(archive);
    const membership = new Membership(context, settings, roles);
    this.#opened = { context, membership, archive };
    journal.open([membership, ...roles]);

    const names = runtime.disk.list();
    // Checkpoints without a journal mean that the journal was lost. If this node passed for a new one, it would delete
    // the checkpoints and, if it is the only log node, create an empty database.
    if (!membership.founding && names.some((name) => name.startsWith('archive-'))) {
      throw new JournalDamage(runtime.disk, { segment: 1, offset: 0 });
    }
    const error = membership.founding && configMismatch(membership.founding, context.logNodes.members, settings);
    if (error) throw error;
    context.onClose(runtime.meter.gauge('journal_size_bytes', () => journal.sizeBytes));
    const damaged = names.some((name) => name.startsWith(SET_ASIDE) && !name.startsWith(`${SET_ASIDE}archive-`));
    journal.afterSync(() =>
      journal.guard(() => {
        for (const role of roles) role.open?.();
        if (this.#options.checksArchive) archive.checkAll();
        membership.start(damaged);
      }),
    );
  }

  #attempt(step: () => void): void {
    try {
      step();
    } catch (error) {
      if (!(error instanceof JournalDamage || error instanceof SprintError || isSystemError(error))) throw error;
      this.#onFailure(error);
    }
  }

  #onFailure(cause: Error): void {
    const { network, disk, logger, meter } = this.#runtime;
    this.close();
    if (cause instanceof SprintError) this.#runtime.halt(cause);
    else if (!(cause instanceof JournalDamage)) {
      const full = isSystemError(cause) && (cause.code === 'ENOSPC' || cause.code === 'EDQUOT');
      const remedy = full ? 'The disk is full: free some space' : 'Repair the disk';
      this.#halt(
        `Log node ${network.self} cannot use ${disk.describe('')} (${cause.message}). ${remedy}, and start it again.`,
        cause,
      );
    } else if (this.#options.members.length < 3) {
      this.#halt(`${cause.message}, and too few other log nodes exist to rebuild it from. Restore a backup.`, cause);
    } else {
      logger.error({}, `${cause.message}. Its files are set aside as ${SET_ASIDE}*, and this log node will rejoin.`);
      meter.count('journal_damage');
      this.#attempt(() => this.#setAside());
    }
  }

  /**
   * Renames the node's files to `damaged-*`, deletes those that earlier damage left, and starts again empty. If a crash
   * interrupts this, the remaining files still read as damaged.
   */
  #setAside(): void {
    const { disk } = this.#runtime;
    const names = disk.list();
    const own = names.filter((name) => /^(archive|journal|synced)-/.test(name));
    for (const name of own) disk.rename(name, SET_ASIDE + name);
    for (const name of names) {
      if (name.startsWith(SET_ASIDE) && !own.includes(name.slice(SET_ASIDE.length))) disk.remove(name);
    }
    this.#open();
  }

  #halt(message: string, cause: Error): void {
    this.#runtime.halt(new SprintError('UNAVAILABLE', message, { cause }));
  }
}
