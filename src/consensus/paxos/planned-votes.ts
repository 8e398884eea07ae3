// The acceptor's part in planned rounds, where no leader sends it proposals. Its own node works out what to vote for
// (see ../rounds), and the acceptor keeps the rules: no vote below a promise, one vote in a cell, and a sync first.

import type { NodeId } from '../../runtime/network.js';
import type { LogNodeContext } from '../log-node/context.js';
import type { AcceptorLog } from './acceptor-log.js';
import { type AcceptorRequest, learnerService } from './messages.js';
import { compareRounds, type Round } from './round.js';

export function castVotes(context: LogNodeContext, log: AcceptorLog, request: AcceptorRequest<'cast'>): void {
  const { round, quorum, shape } = request;
  // Rule 9: a plan that expects another generation was made before this one existed. The lost disk may have held votes
  // of that plan, which others have since taken for promises.
  if (request.generation !== context.generation) return;
  const votes = request.votes.filter(
    ({ instance, ...cell }) =>
      isOpenTo(log, instance, round) &&
      (shape ? log.voteInCell(instance, round, shape, cell) : log.vote(instance, round, cell.value, quorum)),
  );
  if (votes.length === 0) return;
  log.recordProgress();
  context.runtime.meter.count('acceptor_votes', votes.length);
  for (const learner of request.learners)
    context.persistThenSend(learner, learnerService, { type: 'cast', round, votes });
}

export function reportCollision(context: LogNodeContext, log: AcceptorLog, request: AcceptorRequest<'report'>): void {
  const { round, instance } = request;
  if (!isOpenTo(log, instance, round)) return;
  log.promiseIn(instance, round);
  const [entry] = log.page(instance, instance + 1).entries;
  const report = { type: 'report', round, instance, entry } as const;
  for (const recoverer of request.recoverers) context.persistThenSend(recoverer, learnerService, report);
}

/** This needs no sync: every vote on the disk is also in memory, and a frontier that is too high only delays a read. */
export function reportFrontier(
  context: LogNodeContext,
  log: AcceptorLog,
  to: NodeId,
  { token, sequence }: AcceptorRequest<'frontier'>,
): void {
  context.send(to, learnerService, { type: 'frontier', token, sequence, below: log.frontier });
}

function isOpenTo(log: AcceptorLog, instance: number, round: Round): boolean {
  return log.isInRange(instance) && !log.isDecided(instance) && compareRounds(round, log.promisedIn(instance)) >= 0;
}
