// Lets acceptors learn from each other. An acceptor fetches the decisions and truncations that it missed, and a new
// generation of a log node copies all that a peer holds. Each page is synced before the next is requested.

import type { NodeId } from '../../runtime/network.js';
import { Requests } from '../../runtime/requests.js';
import type { Cancel } from '../../runtime/runtime.js';
import type { LogNodeContext } from '../log-node/context.js';
import type { Voter } from '../quorum.js';
import type { AcceptorLog } from './acceptor-log.js';
import { type InstanceState, type PeerMessage, type PeerReply, peerReplyService, peerService } from './messages.js';
import { pickEach, type ReportedLog } from './pick.js';

const GOSSIP_MS = 500;
/**
 * An acceptor waits this long before it fetches. What it lacks is usually on its way, or briefly held back by the
 * leader.
 */
const GRACE_MS = 50;

/** How far other nodes say that a log is decided and truncated. */
interface CatchUpTarget {
  decidedBelow: number;
  floor: number;
}

type Question = Omit<PeerMessage<'fetch'>, 'id'> | Omit<PeerMessage<'list'>, 'id'>;

export class CatchUp {
  readonly #context: LogNodeContext;
  readonly #logs: ReadonlyMap<string, AcceptorLog>;
  readonly #openLog: (name: string) => AcceptorLog | undefined;
  readonly #targets = new Map<AcceptorLog, CatchUpTarget>();
  readonly #requests: Requests<Voter, PeerReply>;
  /** For a new generation: the votes of fast rounds that each source has reported, by log. */
  readonly #fastVotes = new Map<NodeId, Map<AcceptorLog, ReportedLog>>();
  /** The peers to fetch from. The one that last had something new comes first. */
  #sources: readonly NodeId[];

  constructor(
    context: LogNodeContext,
    logs: ReadonlyMap<string, AcceptorLog>,
    openLog: (name: string) => AcceptorLog | undefined,
  ) {
    this.#context = context;
    this.#logs = logs;
    this.#openLog = openLog;
    this.#sources = context.peers;
    this.#requests = new Requests(context.retrier, context.runtime.random);
    context.onClose(
      context.logNodes.listen(peerReplyService, (voter, reply) => this.#requests.deliver(reply.id, voter, reply)),
    );
    context.answer(peerService, (from, message) => this.#receive(from, message));
    context.every(GOSSIP_MS, () => this.#gossip());
  }

  isBehind(log: AcceptorLog): boolean {
    return log.decidedBelow < (this.#targets.get(log)?.decidedBelow ?? 0);
  }

  /** Notes that another node knows this much of the log, and starts to catch up if this acceptor knows less. */
  noteProgress(log: AcceptorLog, decidedBelow: number, floor = 0): void {
    if (decidedBelow <= log.decidedBelow && floor <= log.floor) return;
    const running = this.#targets.get(log);
    if (running) {
      running.decidedBelow = Math.max(running.decidedBelow, decidedBelow);
      running.floor = Math.max(running.floor, floor);
      return;
    }
    const target = { decidedBelow, floor };
    this.#targets.set(log, target);
    const stopWaiting = this.#context.retrier.repeat(() => {
      stopWaiting();
      this.#fetchUpTo(log, target);
    }, GRACE_MS);
  }

  copyFrom(source: NodeId, done: () => void): Cancel {
    let cancel: Cancel;
    this.#fastVotes.set(source, new Map());
    const copy = (logs: PeerReply<'logs'>['logs'], at: number, from: number): void => {
      const listed = logs[at];
      const log = listed && this.#openLog(listed.log);
      if (!log) {
        done();
        return;
      }
      const question = { type: 'fetch', log: log.name, from: Math.max(from, log.decidedBelow), all: true } as const;
      cancel = this.#ask([source], { ...question, floor: log.floor }, (_, page) => {
        // Instances from the listed `top` on need no copy: their votes were cast after the peer recorded the new
        // generation.
        if (page.type === 'page' && page.next !== undefined && page.next < listed.top) copy(logs, at, page.next);
        else copy(logs, at + 1, 0);
      });
    };
    cancel = this.#ask([source], { type: 'list' }, (_, reply) => {
      if (reply.type === 'logs') copy(reply.logs, 0, 0);
    });
    return () => cancel();
  }

  /**
   * The votes of a fast round may differ, so no single one can be copied. If the lost disk had helped to decide a value,
   * the pick rule finds it among the reports of all the sources.
   */
  finishCopy(sources: readonly NodeId[]): void {
    for (const log of this.#logs.values()) {
      const reported = sources.map((source): ReportedLog => this.#fastVotes.get(source)?.get(log) ?? new Map());
      for (const { instance, round, value, quorum } of pickEach(reported, this.#context.logNodes.members.length)) {
        if (round && value) log.vote(instance, round, value, quorum);
      }
    }
    this.#fastVotes.clear();
  }

  #receive(from: NodeId, message: PeerMessage): void {
    if (message.type === 'progress') {
      for (const { log: name, decidedBelow, floor } of message.logs) {
        const log = this.#openLog(name);
        if (log) this.noteProgress(log, decidedBelow, floor);
      }
    } else if (message.type === 'list') {
      const logs = [...this.#logs.values()].map(({ name, top }) => ({ log: name, top }));
      this.#context.persistThenSend(from, peerReplyService, { type: 'logs', id: message.id, logs });
    } else this.#onFetch(from, message);
  }

  #onFetch(from: NodeId, message: PeerMessage<'fetch'>): void {
    const log = this.#openLog(message.log);
    if (!log) return;
    this.#context.persistThenSend(from, peerReplyService, {
      type: 'page',
      id: message.id,
      log: log.name,
      promised: log.promised,
      floor: log.floor,
      snapshot: log.floor > message.floor ? log.snapshot : undefined,
      ...log.page(message.from, message.all ? Infinity : log.decidedBelow),
    });
  }

  #gossip(): void {
    const logs = [...this.#logs.values()];
    if (logs.filter((log) => log.recordProgress()).length > 0) this.#context.journal.afterSync(() => {});
    if (logs.length === 0) return;
    const progress = logs.map(({ name, floor, decidedBelow }) => ({ log: name, floor, decidedBelow }));
    for (const peer of this.#context.peers) {
      this.#context.runtime.network.send(peer, peerService, { type: 'progress', logs: progress });
    }
  }

  #fetchUpTo(log: AcceptorLog, target: CatchUpTarget): void {
    const { decidedBelow, floor } = log;
    if (this.#sources.length === 0 || (decidedBelow >= target.decidedBelow && floor >= target.floor)) {
      this.#targets.delete(log);
      return;
    }
    this.#ask(this.#sources, { type: 'fetch', log: log.name, from: decidedBelow, floor, all: false }, (peer) => {
      const others = this.#sources.filter((other) => other !== peer);
      if (log.decidedBelow > decidedBelow || log.floor > floor) {
        this.#sources = [peer, ...others];
        this.#fetchUpTo(log, target);
      } else {
        // This peer had nothing new. The next decision notice or gossip starts another attempt, with another peer.
        this.#sources = [...others, peer];
        this.#targets.delete(log);
      }
    });
  }

  /** Asks the peers in turn until one answers. If the answer is a page, it is applied and synced before `done` runs. */
  #ask(peers: readonly NodeId[], question: Question, done: (from: NodeId, reply: PeerReply) => void): Cancel {
    let turn = 0;
    let cancelled = false;
    const end = this.#requests.start(
      (id) => {
        const peer = peers[turn++ % peers.length];
        if (peer !== undefined) this.#context.runtime.network.send(peer, peerService, { ...question, id });
      },
      ({ node }, reply) => {
        end();
        if (reply.type === 'page') this.#applyPage(node, reply, question.type === 'fetch' && question.all);
        this.#context.journal.afterSync(() => cancelled || done(node, reply));
      },
    );
    return () => {
      cancelled = true;
      end();
    };
  }

  #applyPage(source: NodeId, page: PeerReply<'page'>, withPromises: boolean): void {
    const log = this.#openLog(page.log);
    if (!log) return;
    if (withPromises) log.promise(page.promised);
    if (page.snapshot) log.truncate(page.floor, page.snapshot);
    for (const entry of page.entries) {
      const { instance, promised, round, value, shape, cells = [] } = entry;
      if (entry.quorum !== undefined) this.#keepFastVote(source, log, entry);
      else if (round && shape) for (const cell of cells) log.voteInCell(instance, round, shape, cell);
      else if (round && value) log.vote(instance, round, value);
      else if (value) log.choose(instance, value);
      if (promised) log.promiseIn(instance, promised);
    }
  }

  #keepFastVote(source: NodeId, log: AcceptorLog, vote: InstanceState): void {
    const logs = this.#fastVotes.get(source);
    logs?.set(log, (logs.get(log) ?? new Map()).set(vote.instance, vote));
  }
}
