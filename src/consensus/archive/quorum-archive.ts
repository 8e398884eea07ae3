// The client side of the archive. A writer offers its file to every log node, and the file counts as stored once a
// quorum has it. A reader asks a quorum for their entries, and takes the highest version as the latest.

import type { ScratchFile } from '../../runtime/disk.js';
import { chunkOf, computeManifest, FileTransfer } from '../../runtime/file-transfer.js';
import type { NodeId } from '../../runtime/network.js';
import { isError } from '../../runtime/realm.js';
import { Requests } from '../../runtime/requests.js';
import { Retrier } from '../../runtime/retrier.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { isSystemError } from '../journal/journal.js';
import { LogNodeSet, Tally, type Voter } from '../quorum.js';
import type { Archive, ArchiveEntry, ArchiveLabel, Fetched } from './archive.js';
import { type ArchiveReply, archiveTransfers, clientService, type ListedEntry, storeService } from './messages.js';

const RELIST_MS = 20;

interface Latest {
  readonly entry: ArchiveEntry | undefined;
  readonly holders: readonly NodeId[];
}

export class QuorumArchive implements Archive {
  readonly #runtime: Runtime;
  readonly #logNodes: LogNodeSet;
  readonly #retrier: Retrier;
  readonly #requests: Requests<Voter, ArchiveReply>;
  readonly #transfer: FileTransfer;
  /** The files that `put` is offering to the log nodes, by content id. */
  readonly #served = new Map<string, ScratchFile>();
  readonly #cancels = new Set<Cancel>();

  constructor(runtime: Runtime, { members }: { readonly members: readonly NodeId[] }) {
    this.#runtime = runtime;
    this.#logNodes = new LogNodeSet(runtime, members);
    this.#retrier = new Retrier(runtime.clock);
    this.#requests = new Requests(this.#retrier, runtime.random);
    this.#transfer = new FileTransfer(runtime, this.#retrier, archiveTransfers, 'client', (content, chunk) => {
      const file = this.#served.get(content);
      return file && chunkOf(file, chunk);
    });
    this.#cancels.add(
      this.#logNodes.listen(clientService, (voter, reply) => this.#requests.deliver(reply.id, voter, reply)),
    );
  }

  get cluster(): string | undefined {
    return this.#logNodes.cluster;
  }

  put(
    name: string,
    { version, metadata }: ArchiveLabel,
    file: ScratchFile,
    done: (entry: ArchiveEntry) => void,
  ): Cancel {
    const { clock, random } = this.#runtime;
    const content = random.token();
    const stop = this.#whileOpen(() => {
      cancelStep();
      this.#served.delete(content);
    });
    const read = (chunk: number): Uint8Array | undefined => chunkOf(file, chunk);
    let cancelStep = computeManifest(clock, { content, sizeBytes: file.sizeBytes }, read, (manifest) => {
      const entry = { name, version, metadata, ...manifest };
      this.#served.set(content, file);
      cancelStep = this.#offer(entry, true, () => {
        stop();
        done(entry);
      });
    });
    return stop;
  }

  relabel(
    earlier: ArchiveEntry,
    { version, metadata }: ArchiveLabel,
    done: (entry: ArchiveEntry | undefined) => void,
  ): Cancel {
    const entry = { ...earlier, version, metadata };
    return this.#offer(entry, false, (kept) => done(kept ? entry : undefined));
  }

  latest(name: string, done: (entry: ArchiveEntry | undefined) => void): Cancel {
    return this.#findLatest(name, (latest) => done(isError(latest) ? undefined : latest.entry), false);
  }

  fetch(name: string, done: (fetched: Fetched | undefined | Error) => void): Cancel {
    let cancelStep: Cancel;
    let file: ScratchFile | undefined;
    const stop = this.#whileOpen(() => {
      cancelStep();
      file?.remove();
    });
    const finish = (result: Fetched | undefined | Error): void => {
      stop();
      done(result);
    };
    const onScratch = (use: (copy: ScratchFile) => void): boolean => {
      try {
        file ??= this.#runtime.scratch.create();
        use(file);
        return true;
      } catch (error) {
        if (!isSystemError(error)) throw error;
        finish(error);
        return false;
      }
    };
    const download = (entry: ArchiveEntry, holders: readonly NodeId[]): void => {
      const sources = this.#inOrderOfPreference(holders).map((node) => ({ node, side: 'store' as const }));
      cancelStep = this.#transfer.download(entry, sources, {
        write: (chunk, next) => onScratch((copy) => copy.append([chunk])) && next(),
        end: (whole) => {
          if (!onScratch(() => {})) return;
          const copy = file;
          file = undefined;
          if (whole && copy) finish({ entry, file: copy });
          else {
            // The version was replaced during the download, or the nodes that hold it are gone. Look it up again.
            copy?.remove();
            cancelStep = this.#runtime.clock.after(RELIST_MS, list);
          }
        },
      });
    };
    const list = (): void => {
      cancelStep = this.#findLatest(
        name,
        (latest) => {
          if (isError(latest)) finish(latest);
          else if (latest.entry) download(latest.entry, latest.holders);
          else finish(undefined);
        },
        true,
      );
    };
    list();
    return stop;
  }

  close(): void {
    for (const cancel of this.#cancels) cancel();
    this.#transfer.close();
    this.#retrier.close();
  }

  /** Registers an operation, so that `close` cancels it too. */
  #whileOpen(cancel: Cancel): Cancel {
    const stop = (): void => {
      if (this.#cancels.delete(stop)) cancel();
    };
    this.#cancels.add(stop);
    return stop;
  }

  /**
   * Offers the entry until a quorum has stored it. Without `served`, it gives up if no log node can obtain the file.
   */
  #offer(entry: ArchiveEntry, served: boolean, done: (kept: boolean) => void): Cancel {
    const stored = new Tally(this.#logNodes);
    let refusals = 0;
    const end = this.#requests.start(
      (id) => this.#logNodes.ask(storeService, { type: 'offer', id, entry, served }, stored),
      (voter, { type }) => {
        const kept = type === 'stored' && stored.add(voter);
        if (type === 'unobtainable' && !served) refusals++;
        if (!kept && refusals < this.#logNodes.members.length) return;
        end();
        done(kept);
      },
    );
    return end;
  }

  /**
   * Finds the latest entry of a name. With `intact`, only undamaged copies are candidates, and a node that lists a
   * damaged copy counts toward the quorum only if some node has an intact copy of that version or a higher one.
   */
  #findLatest(name: string, done: (latest: Latest | Error) => void, intact: boolean): Cancel {
    const listings = new Map<NodeId, { readonly voter: Voter; readonly holding: ListedEntry | undefined }>();
    const end = this.#requests.start(
      (id) => this.#logNodes.ask(storeService, { type: 'describe', id, name }),
      (voter, reply) => {
        if (reply.type !== 'listing') return;
        listings.set(voter.node, { voter, holding: reply.holding });
        const usable = [...listings].flatMap(([node, { holding }]) =>
          holding && !(intact && holding.damaged) ? [{ node, ...holding.entry }] : [],
        );
        const best = usable.toSorted((a, b) => b.version - a.version)[0];
        const covered = new Tally(this.#logNodes);
        let agreed = false;
        for (const { voter: lister, holding } of listings.values()) {
          if ((holding?.entry.version ?? -1) <= (best?.version ?? -1)) agreed = covered.add(lister);
        }
        if (!agreed && listings.size < this.#logNodes.members.length) return;
        const lost = [...listings].filter(([, { holding }]) => holding?.damaged).map(([node]) => node);
        if (!agreed && lost.length < this.#logNodes.majority) return;
        end();
        const holders = usable.filter(({ content }) => content === best?.content).map(({ node }) => node);
        const entry = best && listings.get(best.node)?.holding?.entry;
        done(agreed ? { entry, holders } : allCopiesDamaged(name, lost));
      },
    );
    return end;
  }

  /**
   * Orders the sources of a download: this node if it holds the file, or else a random holder; then the other holders;
   * then the remaining log nodes.
   */
  #inOrderOfPreference(holders: readonly NodeId[]): NodeId[] {
    const { network, random } = this.#runtime;
    const first = holders.includes(network.self) ? network.self : holders[Math.floor(random.next() * holders.length)];
    return [...new Set([first ?? [], holders, this.#logNodes.members].flat())];
  }
}

function allCopiesDamaged(name: string, holders: readonly NodeId[]): SprintError {
  return new SprintError(
    'UNAVAILABLE',
    `Every copy of the latest checkpoint of ${name} is damaged; the logs of ${holders.join(', ')} name the files. Restore a backup.`,
  );
}
