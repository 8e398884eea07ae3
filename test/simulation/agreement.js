// Watches the wire for every value that anybody calls decided, and fails the run if two differ in one
// instance. Clients would notice that only if the difference happened to reach a row.

import { acceptorService, peerReplyService, proposerService } from '#src/consensus/paxos/messages.js';
import { Violation } from './checker.js';

export function watchAgreement(world) {
  const decisions = new Map();
  const reads = new Map();
  const decided = (from, log, instance, value) => {
    const key = `instance ${instance} of ${log}`;
    const first = decisions.get(key);
    if (first === undefined) return void decisions.set(key, { from, value });
    world.count('decisions compared');
    if (Buffer.compare(first.value, value) === 0) return;
    world.fail(new Violation('agreement', `${first.from} and ${from} hold different decisions in ${key}`));
  };
  const services = [acceptorService.name, proposerService.name, peerReplyService.name];

  world.network.tap(({ from, service, message }) => {
    if (!services.includes(service)) return;
    const body = message.body ?? message;
    if (body.type === 'read') reads.set(body.id, body);
    else if (body.type === 'chosen') decided(from, body.log, body.instance, body.value);
    else if (body.type === 'values' && reads.has(body.id)) {
      const { log, from: first } = reads.get(body.id);
      for (const [index, value] of body.values.entries()) decided(from, log, first + index, value);
    } else if (body.type === 'page' || body.type === 'phase1b') {
      for (const { instance, round, value } of body.entries)
        if (value && !round) decided(from, body.log, instance, value);
    }
  });
}
