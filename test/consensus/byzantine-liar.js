// An acceptor that says whatever a test wants. It has its own key, and none of the others'. With trusted counters it
// can ask its counter for anything, and where that refuses, it signs with its own key instead.

import { Keyring } from '#src/consensus/byzantine/keyring.js';
import { replicaService, sameLanes, textOf } from '#src/consensus/byzantine/messages.js';
import { PlainRules } from '#src/consensus/byzantine/plain-rules.js';
import { laneOf, recordText } from '#src/consensus/byzantine/proposals.js';
import { UsigRules } from '#src/consensus/byzantine/usig-rules.js';

export class Liar {
  /** `{ from, message }` for all that it has been sent. */
  heard = [];
  /** What it does about each message. */
  react = () => {};
  /** The votes and promises that its counter has certified. */
  #certified = [];
  #runtime;
  #keyring;

  constructor(runtime, { mode, acceptors, keys }) {
    this.self = runtime.network.self;
    this.#runtime = runtime;
    this.#keyring = new Keyring(runtime.meter, keys);
    this.rules = new (mode === 'byzantine' ? PlainRules : UsigRules)(this.self, acceptors, this.#keyring);
    this.others = acceptors.filter((name) => name !== this.self);
    runtime.network.listen(replicaService, (from, message) => {
      this.heard.push({ from, message });
      this.react(from, message);
    });
  }

  /** The messages of one type that it has been sent. */
  messages(type) {
    return this.heard.flatMap(({ message }) => (message.type === type ? [message] : []));
  }

  send(to, message) {
    for (const name of [to].flat()) this.#runtime.network.send(name, replicaService, message);
  }

  sign(kind, instance, round, lanes = [], signer = this.self) {
    const claim = { kind, instance, round, lanes };
    // The counter certifies only so many, so the liar spends none on saying the same again.
    const same = (each) => each.kind === kind && each.instance === instance && each.round === round;
    const earlier = signer === this.self && this.#certified.find((each) => same(each) && sameLanes(each.lanes, lanes));
    if (earlier) return earlier;
    const certified = signer === this.self && this.rules.counter?.certify(claim);
    if (certified && (kind === 'vote' || kind === 'promise')) this.#certified.push(certified);
    const unsigned = { ...claim, signer, sequence: 0 };
    return certified || { ...unsigned, signature: this.#keyring.sign(this.self, textOf(unsigned)) };
  }

  /** A record that no source has submitted. */
  forgedRecord(source) {
    const bytes = Buffer.from('forged;');
    return { source, bytes, signature: this.#keyring.sign(this.self, recordText(bytes)) };
  }

  proposal(instance, records, absent = []) {
    const statement = this.sign('proposal', instance, 0, [laneOf(this.self, absent, records)]);
    return { type: 'proposal', instance, proposal: { statement, absent, records } };
  }

  vote(instance, round, lanes) {
    return { type: 'vote', instance, vote: this.sign('vote', instance, round, lanes) };
  }

  wish(instance, round) {
    return { type: 'wishes', instance, wishes: [this.sign('wish', instance, round)] };
  }

  /** A promise whose history leaves out the statements that `hides` matches. */
  promise(instance, round, { lanes = [], hides = () => false, endorsements = [], fills = [] } = {}) {
    const promise = this.sign('promise', instance, round, lanes);
    const history = this.#certified.filter(
      (each) => each.instance === instance && each.sequence < promise.sequence && !hides(each),
    );
    const named = [promise, ...history, ...endorsements].flatMap((each) => each.lanes);
    return { type: 'promise', instance, report: { promise, history, endorsements }, fills: this.fillsOf(named, fills) };
  }

  /** The fills with these digests, once each, since a message with more fills than lanes is refused unread. */
  fillsOf(digests, fills) {
    const find = (digest) => fills.find(({ statement }) => digest && statement.lanes[0] === digest) ?? [];
    return [...new Set(digests)].flatMap(find);
  }
}
