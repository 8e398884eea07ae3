// Random lies for a `Liar`, in every role. It helps just enough for some node to decide, and then works against that
// decision. Each run draws its own taste for each kind of lie, so that some runs are nearly honest in some roles.

import { digestOf } from '#src/consensus/byzantine/keyring.js';
import { SKIP } from '#src/consensus/byzantine/messages.js';

const isVote = ({ kind }) => kind === 'vote';

export class Mischief {
  #liar;
  #random;
  #count;
  #tastes = new Map();
  #done = new Set();
  #records = [];
  /** What it has seen of each instance. */
  #instances = new Map();

  /** `count` is told the name of each lie. */
  constructor(liar, random, count) {
    this.#liar = liar;
    this.#random = random;
    this.#count = count;
    liar.react = (from, message) => this.#react(from, message);
  }

  #react(from, message) {
    const liar = this.#liar;
    if (message.type === 'submit') this.#records.push(message.record);
    if (this.#lies('replay', 0.05)) liar.send(this.#some(), this.#random.pick(liar.heard).message);
    switch (message.type) {
      case 'proposal':
        return this.#onProposal(message);
      case 'vote':
        return this.#onVote(from, message);
      case 'wishes':
        return this.#onWishes(message);
      case 'promise':
        return this.#onPromise(message);
      case 'start':
        return this.#onStart(message);
      case 'endorsement':
        return void this.#seen(message.instance).endorsements.push(message.endorsement);
      case 'lagging':
        return this.#onLagging(from, message);
      case 'ask-reach':
        return this.#onAskReach(from, message);
    }
  }

  #onProposal({ instance, proposal }) {
    const liar = this.#liar;
    const random = this.#random;
    if (proposal.records.length > 0) this.#seen(instance).fills.push(proposal);
    this.#records.push(...proposal.records);
    if (!this.#isFirst('proposal', instance) || this.#lies('mute owner', 0.3)) return;
    const propose = () => {
      const records = random.sample(this.#records.slice(-10), random.integer(0, 2));
      if (this.#lies('forged record', 0.3)) records.push(liar.forgedRecord(random.pick(['data1', liar.self])));
      const message = liar.proposal(instance, records, this.#lies('slander') ? this.#some() : []);
      if (records.length > 0) this.#seen(instance).fills.push(message.proposal);
      return message;
    };
    const usual = propose();
    const odd = this.#lies('equivocating owner') ? random.sample(liar.others, random.integer(1, 2)) : [];
    for (const other of liar.others) liar.send(other, odd.includes(other) ? propose() : usual);
    if (this.#lies('early wish', 0.3)) liar.send(liar.others, liar.wish(instance, random.pick([1, 2, 1000])));
  }

  #onVote(from, { instance, vote: { round, lanes } }) {
    const liar = this.#liar;
    if (!this.#isFirst('vote', instance, round, lanes)) return;
    const echo = liar.vote(instance, round, lanes);
    this.#seen(instance).voted = lanes;
    liar.send(this.#lies('vote for one learner') ? from : liar.others, echo);
    if (this.#lies('equivocating acceptor', 0.5))
      liar.send(this.#some(), liar.vote(instance, round, this.#map(instance)));
    if (!this.#lies('forged vote', 0.3)) return;
    const forged = this.#map(instance);
    for (const signer of liar.others) {
      liar.send(from, { type: 'vote', instance, vote: liar.sign('vote', instance, round, forged, signer) });
    }
  }

  #onWishes({ instance, wishes }) {
    const liar = this.#liar;
    const round = Math.max(...wishes.filter(({ signer }) => signer !== liar.self).map((wish) => wish.round));
    if (!(round > 0 && round < 1000) || !this.#isFirst('wish', instance, round)) return;
    liar.send(this.#lies('wish for some') ? this.#some() : liar.others, liar.wish(instance, round));
    const { fills, voted = [] } = this.#seen(instance);
    const endorsed = this.#endorsed(instance).filter(([first]) => first.round < round);
    const story = this.#lies('hidden vote')
      ? {
          hides: this.#random.pick([isVote, () => true, () => false]),
          endorsements: this.#random.pick([[], ...endorsed]),
        }
      : { lanes: this.#lies('invented vote') ? this.#map(instance) : voted, endorsements: endorsed.at(-1) };
    const promise = liar.promise(instance, round, { ...story, fills });
    liar.send(liar.others, promise);
    this.#onPromise(promise);
  }

  #onPromise({ instance, report, fills }) {
    const liar = this.#liar;
    const { quorum, members } = liar.rules;
    const seen = this.#seen(instance);
    const { round } = report.promise;
    // Liars send each other all the fills that they have, so without this check the list doubles with every promise.
    const known = new Set(seen.fills.map(({ statement }) => statement.lanes[0]));
    seen.fills.push(...fills.filter(({ statement }) => !known.has(statement.lanes[0])));
    seen.reports.set(`${round} ${report.promise.signer}`, report);
    const all = [...seen.reports.values()];
    const current = all.filter(({ promise }) => promise.round === round);
    if (current.length < quorum || !this.#isFirst('start', instance, round)) return;
    const start = () => {
      let reports = this.#random.sample(current, quorum);
      if (this.#lies('stale or repeated promises', 0.5)) reports = reports.map(() => this.#random.pick(all));
      const picked = this.#lies('leader ignores promises') ? [] : (liar.rules.pick(reports) ?? []);
      const free = this.#map(instance);
      const lanes = members.map((_, lane) => picked[lane] ?? free[lane]);
      const fills = liar.fillsOf(lanes, seen.fills);
      return { type: 'start', instance, start: liar.sign('start', instance, round, lanes), reports, fills };
    };
    const starts = this.#lies('equivocating leader') ? [start(), start()] : [start()];
    for (const other of liar.others) liar.send(other, this.#random.pick(starts));
    for (const each of starts) this.#onStart(each);
  }

  #onStart({ instance, start: { round, lanes } }) {
    const liar = this.#liar;
    if (!this.#isFirst('endorsement', instance, round, lanes)) return;
    const endorsement = liar.sign('endorsement', instance, round, lanes);
    this.#seen(instance).endorsements.push(endorsement);
    liar.send(this.#lies('endorsement for some') ? this.#some() : liar.others, {
      type: 'endorsement',
      instance,
      endorsement,
    });
  }

  #onLagging(from, { next }) {
    const liar = this.#liar;
    const signers = this.#random.pick([liar.rules.members, liar.rules.members.map(() => liar.self)]);
    if (this.#lies('forged decision', 0.2)) {
      const lanes = liar.rules.members.map(() => SKIP);
      const vote = (signer) => ({ ...liar.sign('wish', next, 1, lanes, signer), kind: 'vote' });
      const old = liar.messages('vote').map((message) => message.vote);
      const votes = this.#random.pick([signers.map(vote), old.slice(-lanes.length)]);
      const proposals = this.#seen(next).fills.slice(-lanes.length);
      liar.send(from, { type: 'decisions', from: next, decisions: [{ votes, proposals }] });
    } else if (this.#lies('forged floor', 0.2)) {
      const floor = { floor: next + 1, snapshot: Buffer.from('forged'), owners: [liar.self] };
      const lanes = [digestOf(floor.snapshot), digestOf(JSON.stringify(floor.owners))];
      const signatures = signers
        .slice(0, liar.rules.quorum)
        .map((each) => liar.sign('floor', next + 1, 0, lanes, each));
      const real = liar.messages('floor').at(-1)?.floor;
      const altered = real && this.#random.chance(0.5) && { ...real, snapshot: floor.snapshot };
      liar.send(from, { type: 'floor', floor: altered || { ...floor, signatures } });
    }
  }

  #onAskReach(from, { id, nonce }) {
    const reach = this.#lies('false reach')
      ? this.#random.pick([0, 0, 1e9])
      : Math.max(0, ...this.#instances.keys()) + 1;
    this.#liar.send(from, { type: 'reach', id, reach: this.#liar.sign('reach', reach, 0, [nonce]) });
  }

  /** A complete map of skips and real fills. */
  #map(instance) {
    const { fills } = this.#seen(instance);
    return this.#liar.rules.members.map((member) => {
      const own = fills.filter(({ statement }) => statement.signer === member);
      return this.#random.pick([SKIP, ...own.map(({ statement }) => statement.lanes[0])]);
    });
  }

  /** The quorums of endorsements that it has seen. */
  #endorsed(instance) {
    const { quorum } = this.#liar.rules;
    const groups = new Map();
    for (const each of this.#seen(instance).endorsements) {
      const key = `${each.round} ${each.lanes}`;
      groups.set(key, (groups.get(key) ?? new Map()).set(each.signer, each));
    }
    return [...groups.values()]
      .filter(({ size }) => size >= quorum)
      .map((group) => [...group.values()].slice(0, quorum));
  }

  #seen(instance) {
    if (!this.#instances.has(instance))
      this.#instances.set(instance, { fills: [], endorsements: [], reports: new Map() });
    return this.#instances.get(instance);
  }

  #some() {
    return this.#liar.others.filter(() => this.#random.chance(0.5));
  }

  #lies(name, most = 1) {
    if (!this.#tastes.has(name)) this.#tastes.set(name, most * this.#random.pick([0, 0.3, 0.7, 1]));
    const lies = this.#random.chance(this.#tastes.get(name));
    if (lies) this.#count(name);
    return lies;
  }

  #isFirst(...what) {
    return this.#done.size < this.#done.add(what.join(' ')).size;
  }
}
