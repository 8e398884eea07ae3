// The durable part of a log node: its acceptor and its share of the archive, on one journal. Damage to
// the journal sets the files aside and starts a new generation. A disk that fails stops the node.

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
  /** False if another engine keeps the log, and this node only the archive. */
  readonly acceptor?: boolean;
  /** Stored when the cluster is founded. A later change stops the node with a `CONFIG` error. */
  readonly settings?: Settings;
  readonly segmentBytes?: number;
  /** Whether it reads all its checkpoints when it starts, to find damage. */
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

  /** What keeps this node from voting, in words that follow "waiting for". */
  get waitingFor(): string | undefined {
    return this.#opened ? this.#opened.membership.waitingFor : 'its journal to be opened';
  }

  /** What keeps its copies of the checkpoints from being known to be sound. It votes meanwhile. */
  get archiveWaitingFor(): string | undefined {
    return this.#opened?.archive.waitingFor;
  }

  get isCompacting(): boolean {
    return this.#opened?.context.journal.isCompacting === true;
  }

  /** Made up when the cluster was founded. */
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
    // Taken for a new node, it would delete those checkpoints and, if alone, found an empty database.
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

  /** Keeps the files of the latest damage alone. If a crash interrupts this, what remains still reads as damaged. */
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
