// Watches the wire for every value that anybody calls decided, and fails the run if two differ in one
// instance. Clients would notice that only if the difference happened to reach a row.

import { groupOfNode } from '#src/consensus/log-groups.js';
import { acceptorService, peerReplyService, proposerService } from '#src/consensus/paxos/messages.js';
import { RoundsMember } from '#src/consensus/rounds/member.js';
import { memberService } from '#src/consensus/rounds/plan/messages.js';
import { LOG_NAME } from '#src/log-service/coordinated/records.js';
import { Violation } from './checker.js';

/** Returns what stops the watch. It sees only the coordinators that start later. */
export function watchAgreement(world, groups = []) {
  const decisions = new Map();
  const reads = new Map();
  const decided = (from, log, instance, value) => {
    const key = `instance ${instance} of ${log} in group ${groupOfNode(from.replace(/^old (.*)\.\d+$/, '$1'), groups) ?? 0}`;
    const first = decisions.get(key);
    if (first === undefined) return void decisions.set(key, { from, value });
    world.count('decisions compared');
    if (Buffer.compare(first.value, value) === 0) return;
    world.fail(new Violation('agreement', `${first.from} and ${from} hold different decisions in ${key}`));
  };
  const services = [acceptorService.name, proposerService.name, peerReplyService.name, memberService.name];

  world.network.tap(({ from, service, message }) => {
    if (!services.includes(service)) return;
    const body = message.body ?? message;
    if (body.type === 'read') reads.set(body.id, body);
    else if (body.type === 'chosen') decided(from, body.log, body.instance, body.value);
    else if (body.type === 'decided') decided(from, LOG_NAME, body.instance, body.value);
    else if (body.type === 'values' && reads.has(body.id)) {
      const { log, from: first } = reads.get(body.id);
      for (const [index, value] of body.values.entries()) decided(from, log, first + index, value);
    } else if (body.type === 'page' || body.type === 'phase1b') {
      for (const { instance, round, value } of body.entries)
        if (value && !round) decided(from, body.log, instance, value);
    }
  });
  return watchFollowers(world, decided);
}

/** What a coordinator learns from votes, or foresees, need not show on the wire. */
function watchFollowers(world, decided) {
  const { follow } = RoundsMember.prototype;
  const closed = new Map();
  const foreseen = new Map();
  const checkForeseen = (instance) => {
    if (!closed.has(instance)) return;
    for (const record of foreseen.get(instance)?.splice(0) ?? []) {
      world.count('foreseen records compared');
      if (closed.get(instance).includes(record)) continue;
      world.fail(new Violation('agreement', `instance ${instance} lacks a record that was foreseen in it`));
    }
  };
  RoundsMember.prototype.follow = function (events) {
    let next = 0;
    follow.call(this, {
      decided: (value) => {
        decided('a follower', LOG_NAME, next, value);
        if (!closed.has(next)) closed.set(next, Buffer.from(value));
        checkForeseen(next++);
        events.decided(value);
      },
      foreseen: (record) => {
        if (!foreseen.has(next)) foreseen.set(next, []);
        foreseen.get(next).push(record);
        checkForeseen(next);
        events.foreseen(record);
      },
      truncated: (truncated) => {
        next = truncated.floor;
        events.truncated(truncated);
      },
    });
  };
  return () => Object.assign(RoundsMember.prototype, { follow });
}
