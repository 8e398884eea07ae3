// Keeps the log bounded. When the log has grown enough, a round begins: for each shard in turn, a follower replays the
// updates into a file, and the file is stored in the archive. Only when all are stored is the log truncated.
//
// The checkpointer runs on the leading coordinator node, and never touches a serving shard. It has no durable state of
// its own, so two may run at once, and one may stop at any point.

import type { Archive, ArchiveEntry, ArchiveLabel } from '../../consensus/archive/archive.js';
import { type GroupPlace, isInGroup } from '../../consensus/log-groups.js';
import type { LogService, Position, UpdatePage } from '../../log-service/log-service.js';
import { ALLOWANCES } from '../../log-service/throttle.js';
import { isError } from '../../runtime/realm.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { BackupWatch } from './backup-watch.js';
import { checkpointName, labelAt, positionOf, recencyOf } from './checkpoint-label.js';
import { CheckpointSchedule, type ScheduleOptions } from './checkpoint-schedule.js';
import { FileCopy } from './file-copy.js';
import { type AppliedPage, Follower } from './follower.js';
import { LogSpool } from './log-spool.js';

export interface CheckpointerOptions extends ScheduleOptions {
  /** The number of shards that the database was created with. */
  readonly shards: number;
  /** With several log groups, each has a checkpointer for its own shards, archive and log. */
  readonly place?: GroupPlace | undefined;
  readonly archive: Archive;
  readonly logService: LogService;
  readonly backups: BackupWatch;
}

/** Truncation waits this long because standbys trail the log a little, and one that it overtakes must load again. */
const TRUNCATION_DELAY_MS = 300;
/** How long truncation waits for a node that is loading a shard: while some shard is out of service, and otherwise. */
const RECOVERY_WAIT_MS = 10 * 60_000;
const STANDBY_WAIT_MS = 60_000;
/**
 * How long a round waits for continuous backups before storing its checkpoints, all together, and again before it
 * truncates: usually, and while the log is crowded.
 */
const BACKUP_WAIT_MS = 30_000;
const CROWDED_BACKUP_WAIT_MS = 2000;
const BACKUP_POLL_MS = 20;
const RETRY_MS = 5000;
/** Writers can outrun a replay, so after this long the file is stored even if the replay has not caught up. */
const LONGEST_REPLAY_MS = 5 * 60_000;

/**
 * What remains to be done about the log that the checkpointer found when it started. After a failed round, it is
 * 'none'.
 */
export type Backlog = 'none' | 'unknown' | 'due' | 'crowded';

/** A shard's latest checkpoint. */
interface Stored {
  readonly entry: ArchiveEntry;
  readonly position: Position;
  readonly recency: number;
}

type LabelOf = (page: AppliedPage) => ArchiveLabel;
type OnStored = (page: AppliedPage, entry: ArchiveEntry) => void;

interface Round {
  /** Each shard's latest checkpoint when the round began. */
  readonly found: readonly (Stored | undefined)[];
  /** The shards that are still to come, with the next one last. */
  readonly waiting: number[];
  /** The `recencyOf` a checkpoint of this round that reaches the end of the log. */
  readonly recency: number;
  /** For each shard, how far its checkpoint of this round reaches. Other groups' shards are holes. */
  readonly reached: Pick<AppliedPage, 'position' | 'progress' | 'caughtUp'>[];
}

export class Checkpointer {
  readonly #runtime: Runtime;
  readonly #options: CheckpointerOptions;
  readonly #schedule: CheckpointSchedule;
  readonly #startedAtMs: number;
  /** The number of shards that the log is known to have. */
  #shards: number;
  #backlog: Backlog = 'unknown';
  #isBusy = false;
  #isSlowingWriters = false;
  #waitedForBackupsMs = 0;
  #spool: LogSpool | undefined;
  /**
   * It is false from a failure until the next truncation, since the scratch disk may have had no room for the spool.
   */
  #maySpool = true;
  /** Cancels the one timer or request that is under way, apart from the reading of a shard's updates. */
  #cancelStep: Cancel | undefined;
  #stopReading: Cancel | undefined;

  constructor(runtime: Runtime, options: CheckpointerOptions) {
    this.#runtime = runtime;
    this.#options = options;
    this.#shards = options.shards;
    this.#startedAtMs = runtime.clock.nowMs();
    this.#schedule = new CheckpointSchedule(runtime, options, () => this.#onMeasured());
  }

  get backlog(): Backlog {
    return this.#backlog;
  }

  close(): void {
    this.#schedule.close();
    this.#abandonRound();
  }

  get #ageMs(): number {
    return this.#runtime.clock.nowMs() - this.#startedAtMs;
  }

  #onMeasured(): void {
    // Until the first survey the data's size is unknown, and a log of the usual size could pass for crowded.
    if (this.#backlog !== 'unknown') this.#tellWriters();
    if (this.#isBusy) return;
    this.#isBusy = this.#schedule.isDue;
    if (this.#isBusy) this.#survey([], (found) => this.#onSurveyed(found));
    else this.#backlog = 'none';
  }

  #tellWriters(): void {
    const { network, meter } = this.#runtime;
    const allowed = this.#schedule.allowedBytesPerSecond;
    if (allowed === undefined && !this.#isSlowingWriters) return;
    if (!this.#isSlowingWriters) meter.count('write_slowdowns');
    this.#isSlowingWriters = allowed !== undefined;
    const { hosts } = this.#options.cluster;
    const bytesPerSecond = allowed === undefined ? undefined : Math.ceil(allowed / hosts.length);
    for (const host of hosts) network.send(host, ALLOWANCES, { bytesPerSecond });
  }

  /** Looks up the latest checkpoint of each shard that `found` lacks. The checkpoints tell of shards that were added. */
  #survey(found: (Stored | undefined)[], done: (found: Round['found']) => void): void {
    const shard = found.length;
    if (shard === this.#shards && !this.#learnsOfShards(found)) return done(found);
    if (!this.#owns(shard)) return this.#survey([...found, undefined], done);
    this.#cancelStep = this.#options.archive.latest(checkpointName(shard), (entry) => {
      const position = entry && positionOf(entry);
      if (isError(position)) return this.#onFailure(shard, position);
      found.push(entry && position && { entry, position, recency: recencyOf(entry) });
      this.#survey(found, done);
    });
  }

  #owns(shard: number): boolean {
    return isInGroup(shard, this.#options.place);
  }

  #learnsOfShards(places: readonly ({ readonly position: Position } | undefined)[]): boolean {
    const known = this.#shards;
    this.#shards = Math.max(known, this.#options.logService.shardsAt(places.flatMap((place) => place?.position ?? [])));
    return this.#shards > known;
  }

  #onSurveyed(found: Round['found']): void {
    this.#schedule.dataBytes = found.reduce((bytes, stored) => bytes + (stored?.entry.sizeBytes ?? 0), 0);
    this.#isBusy = this.#schedule.isDue;
    if (!this.#isBusy) this.#backlog = 'none';
    else if (this.#backlog === 'unknown') this.#backlog = this.#schedule.isCrowded ? 'crowded' : 'due';
    if (this.#isBusy) this.#startRound(found);
  }

  #startRound(found: readonly (Stored | undefined)[]): void {
    const { logService } = this.#options;
    const positions = found.map((stored) => stored?.position);
    const failed = (cause: Error): void => this.#onFailure(undefined, cause);
    const waiting = [...found.keys()].filter((shard) => this.#owns(shard));
    const joint = waiting.length > 1 && this.#maySpool ? logService.updatesOfAll?.(positions) : undefined;
    this.#spool = joint && new LogSpool(this.#runtime, logService, joint, positions, failed);
    this.#schedule.roundStarted();
    this.#waitedForBackupsMs = 0;
    // Leaders may change faster than a round ends. In any other order, they could rewrite a fresh checkpoint again
    // and again, while every recovery of another shard replays the whole log.
    const recencies = found.map((stored) => stored?.recency ?? 0);
    waiting.sort((a, b) => (recencies[b] ?? 0) - (recencies[a] ?? 0) || b - a);
    this.#checkpointNext({ found, waiting, recency: Math.max(...recencies) + 1, reached: [] });
  }

  #checkpointNext(round: Round): void {
    const shard = round.waiting.pop();
    if (shard === undefined) {
      this.#closeSpool();
      if (this.#learnsOfShards(round.reached)) this.#extend(round);
      else this.#truncateSoon(round, this.#ageMs);
      return;
    }
    const stored = round.found[shard];
    const label: LabelOf = (page) => labelAt(page, page.caughtUp ? round.recency : stored?.recency);
    const done = ({ position, progress, caughtUp }: AppliedPage, entry: ArchiveEntry): void => {
      round.reached[shard] = { position, progress, caughtUp };
      this.#schedule.dataBytes += entry.sizeBytes - (stored?.entry.sizeBytes ?? 0);
      this.#spool?.drop(shard);
      this.#checkpointNext(round);
    };
    const rewrite = (): void => this.#rewrite(shard, label, done);
    if (stored === undefined) rewrite();
    else this.#relabel(shard, stored, label, done, rewrite);
  }

  /** Goes on with the shards that were added since the last round, because the log holds the only copy of them. */
  #extend(round: Round): void {
    this.#survey([...round.found], (found) => {
      const added = [...found.keys()].slice(round.found.length);
      this.#checkpointNext({ ...round, found, waiting: added.filter((shard) => this.#owns(shard)) });
    });
  }

  /** If the shard has no updates since its checkpoint, labels that file with a later position, without fetching it. */
  #relabel(shard: number, stored: Stored, label: LabelOf, done: OnStored, otherwise: () => void): void {
    const { archive, logService } = this.#options;
    const stream = (this.#spool ?? logService).updates(shard, stored.position);
    const isLast = this.#lastPageTest();
    this.#stopReading = () => stream.close();
    const onPage = (page: UpdatePage): void => {
      const isUnchanged = page.type === 'updates' && page.updates.length === 0;
      if (isUnchanged && !isLast(page)) return stream.read(onPage);
      stream.close();
      if (!isUnchanged) return otherwise();
      this.#afterBackups(() => {
        this.#cancelStep = archive.relabel(stored.entry, label(page), (entry) =>
          entry ? done(page, entry) : otherwise(),
        );
      });
    };
    stream.read(onPage);
  }

  #rewrite(shard: number, label: LabelOf, done: OnStored): void {
    const { shards, archive, logService } = this.#options;
    const source = { shard, shards, archive, logService: this.#spool ?? logService };
    const failed = (cause: Error): void => this.#onFailure(shard, cause);
    const copy = new FileCopy(this.#runtime, source, failed, this.#schedule);
    const follower = new Follower(this.#runtime, source, copy, failed);
    const isLast = this.#lastPageTest();
    this.#stopReading = () => {
      follower.close();
      copy.discard();
    };
    const onApplied = (page: AppliedPage): void => {
      if (!isLast(page)) return follower.advance(onApplied);
      follower.close();
      this.store(shard, copy, label(page), (entry) => {
        copy.discard();
        done(page, entry);
      });
    };
    follower.advance(onApplied);
  }

  /**
   * Returns a test of whether to stop replaying and store the shard. That is at the end of the log, or once the replay
   * has taken as long as this checkpointer had lived before it began, or after `LONGEST_REPLAY_MS`. So even short-lived
   * leaders leave less to replay than they found.
   */
  #lastPageTest(): (page: AppliedPage) => boolean {
    let storeAtAgeMs: number | undefined;
    return ({ caughtUp }) => {
      const ageMs = this.#ageMs;
      storeAtAgeMs ??= ageMs + Math.min(ageMs, LONGEST_REPLAY_MS);
      return caughtUp || ageMs > storeAtAgeMs;
    };
  }

  /**
   * Calls `done` once a quorum holds the checkpoint. Until then, the log before it is the only copy of those updates.
   */
  store(shard: number, copy: FileCopy, label: ArchiveLabel, done: (entry: ArchiveEntry) => void): void {
    const haveStored = this.#options.backups.watch();
    copy.finish((file) => {
      this.#runtime.meter.count('checkpoint_bytes', file.sizeBytes);
      this.#afterBackups(() => {
        this.#cancelStep = this.#options.archive.put(checkpointName(shard), label, file, done);
      }, haveStored);
    });
  }

  /**
   * Truncates the log once no loading node needs it. Such a node may have begun from the checkpoint before this
   * round's. Without the log after that one it would start again, and under steady writes it might never finish.
   *
   * A node that has passed this round's checkpoint is not waited for. No round starts during the wait, and under
   * repeated faults some node is always loading.
   */
  #truncateSoon(round: Round, storedAtAgeMs: number): void {
    this.#cancelStep = this.#runtime.clock.after(TRUNCATION_DELAY_MS, () => {
      const { cluster } = this.#options;
      const isLoading = round.reached.some(({ progress }, shard) => cluster.isLoadingBelow(shard, progress));
      // A crowded log does not wait for a standby, since writers are being slowed meanwhile.
      const standbyWaitMs = this.#schedule.isCrowded ? 0 : STANDBY_WAIT_MS;
      const waitMs = cluster.isServed ? standbyWaitMs : RECOVERY_WAIT_MS;
      if (isLoading && this.#ageMs - storedAtAgeMs < waitMs) return this.#truncateSoon(round, storedAtAgeMs);
      this.#waitedForBackupsMs = 0;
      this.#afterBackups(() => this.#truncate(round));
    });
  }

  /** Goes on once the backups have stored all that has been replayed, or the round has waited enough for them. */
  #afterBackups(next: () => void, haveStored = this.#options.backups.watch()): void {
    const limitMs = this.#schedule.isCrowded ? CROWDED_BACKUP_WAIT_MS : BACKUP_WAIT_MS;
    if (haveStored() || this.#waitedForBackupsMs >= limitMs) return next();
    this.#waitedForBackupsMs += BACKUP_POLL_MS;
    this.#cancelStep = this.#runtime.clock.after(BACKUP_POLL_MS, () => this.#afterBackups(next, haveStored));
  }

  #truncate({ reached }: Round): void {
    const positions = Object.values(reached).map(({ position }) => position);
    this.#cancelStep = this.#options.logService.truncate(positions, () => {
      this.#runtime.meter.count('checkpoints');
      this.#maySpool = true;
      const reachedEnd = reached.every(({ caughtUp }) => caughtUp);
      if (reachedEnd) this.#backlog = 'none';
      this.#isBusy = false;
      this.#schedule.truncated(reachedEnd);
    });
  }

  #onFailure(shard: number | undefined, cause: Error): void {
    this.#abandonRound();
    this.#maySpool = false;
    this.#schedule.roundFailed();
    this.#backlog = 'none';
    this.#runtime.meter.count('checkpoint_failures');
    this.#runtime.logger.error(
      { shard, cause: cause.message },
      'a checkpoint failed; the log grows until one succeeds',
    );
    this.#cancelStep = this.#runtime.clock.after(RETRY_MS, () => {
      this.#isBusy = false;
    });
  }

  #abandonRound(): void {
    this.#cancelStep?.();
    this.#stopReading?.();
    this.#closeSpool();
  }

  #closeSpool(): void {
    this.#spool?.close();
    this.#spool = undefined;
  }
}
