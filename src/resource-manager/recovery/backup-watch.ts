// Tells the checkpointer how far the continuous backups have got. A backup that changes its feed starts again from the
// latest checkpoints, so a checkpoint that lay past its last cut would leave it a gap. Backups report to every coordinator
// node, so that a new leader knows of them before they have found it.

import { BACKUP_REPORTS, type BackupReport } from '../../protocol/feed-messages.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Clock, Runtime } from '../../runtime/runtime.js';

const MAX_BACKUPS = 16;

/** A backup that has been silent for this long is not waited for. Tests lower it. */
export const BACKUP_SILENCE = { limitMs: 15_000 };

export class BackupWatch {
  readonly close: Cancel;
  readonly #clock: Clock;
  /** The backup that was heard of longest ago comes first. */
  readonly #backups = new Map<NodeId, BackupReport & { readonly heardMs: number }>();

  constructor({ clock, network }: Runtime) {
    this.#clock = clock;
    this.close = network.listen(BACKUP_REPORTS, (client, report) => {
      this.#backups.delete(client);
      this.#backups.set(client, { ...report, heardMs: clock.nowMs() });
      const [oldest] = this.#backups.keys();
      if (oldest !== undefined && this.#backups.size > MAX_BACKUPS) this.#backups.delete(oldest);
    });
  }

  /** Returns a test of whether every backup has stored a cut that it asked for after this call. */
  watch(): () => boolean {
    const earlier = [...this.#backups];
    return () =>
      earlier.every(([client, { attempt }]) => {
        const latest = this.#backups.get(client);
        return !latest || latest.stored > attempt || this.#clock.nowMs() - latest.heardMs > BACKUP_SILENCE.limitMs;
      });
  }
}
