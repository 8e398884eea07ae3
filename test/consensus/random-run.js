// One seeded run of duelling leaders, recoverers, learners, readers and archive writers, while log nodes
// crash, tear their writes, and lose or damage their disks. It throws if two parties are told different
// decisions, if a decision or an archived version is lost, or if progress does not resume at the end.
//
//   node test/consensus/random-run.js FIRST_SEED COUNT

import assert from 'node:assert/strict';
import { fileURLToPath } from 'node:url';
import { QuorumArchive } from '#src/consensus/archive/quorum-archive.js';
import { Paxos } from '#src/consensus/paxos/paxos.js';
import { bytesOf, LogCluster, textOf } from '../support/log-cluster.js';

const LOG = 'log';
const CLIENTS = ['data1', 'data2', 'data3'];

/** Collects what every client has been told, and fails if two of them disagree. */
class Observer {
  decisions = new Map();
  proposed = new Set(['']);
  top = 0;
  decidedBelow = 0;
  floor = 0;
  archived = -1;

  value(text) {
    const value = `${text} #${this.proposed.size}`.padEnd(60 + (this.proposed.size % 7) * 40, '.');
    this.proposed.add(value);
    return bytesOf(value);
  }

  saw(instance, result) {
    if (result.type === 'truncated') {
      assert.ok(instance < result.floor && result.floor <= this.floor, 'only what was truncated is missing');
      assert.equal(textOf(result.snapshot), `floor ${result.floor}`);
      return;
    }
    const text = textOf(result);
    assert.ok(this.proposed.has(text), 'a decision was proposed');
    assert.equal(text, this.decisions.get(instance) ?? text, `instance ${instance} decides one value`);
    this.decisions.set(instance, text);
    this.top = Math.max(this.top, instance + 1);
    while (this.decisions.has(this.decidedBelow)) this.decidedBelow++;
  }
}

function startClient(runtime, members, observer, state) {
  const { clock, random, scratch } = runtime;
  const paxos = new Paxos(runtime, { acceptors: members, maxValueBytes: 1000 });
  const archive = new QuorumArchive(runtime, { members });
  const chance = (share) => random.next() < share;
  const recent = () => Math.max(0, observer.top + 3 - Math.floor(random.next() * 8));
  const busy = new Set();
  const once = (name, start) => busy.has(name) || (busy.add(name) && start(() => busy.delete(name)));
  let leader;
  let readFrom = 0;

  const takeTheLead = () => {
    const { decidedBelow } = observer;
    const own = { inFlight: 0 };
    leader?.leadership.resign();
    leader = own;
    own.leadership = paxos.lead(LOG, {
      elected: (next) => {
        assert.ok(next >= decidedBelow, 'a new leader knows of every earlier decision');
        own.next = next;
      },
      decided: (instance, value) => {
        own.inFlight--;
        observer.saw(instance, value);
      },
      deposed: () => {
        leader = undefined;
      },
    });
  };
  const propose = () => {
    leader.inFlight++;
    leader.leadership.propose(leader.next++, observer.value('led'), chance(0.5) ? CLIENTS : undefined);
  };
  const read = (done) =>
    paxos.read(LOG, readFrom, (page) => {
      if (page.type === 'truncated') {
        observer.saw(readFrom, page);
        readFrom = page.floor;
      } else for (const value of page.values) observer.saw(readFrom++, value);
      done();
    });
  const ask = (name, request) => {
    const instance = recent();
    once(name, (done) =>
      request(instance, (result) => {
        observer.saw(instance, result);
        done();
      }),
    );
  };
  const truncate = (done) => {
    const floor = Math.max(0, observer.decidedBelow - 10);
    observer.floor = Math.max(observer.floor, floor);
    paxos.truncate(LOG, floor, bytesOf(`floor ${floor}`), done);
  };
  const put = (done) => {
    const version = ++state.versions;
    const file = scratch.create();
    file.append([bytesOf(`file ${version}`)]);
    archive.put('shard', { version, metadata: bytesOf(`file ${version}`) }, file, (entry) => {
      observer.archived = Math.max(observer.archived, version);
      file.remove();
      if (chance(0.5)) return done();
      archive.relabel(entry, { version: ++state.versions, metadata: entry.metadata }, (relabelled) => {
        observer.archived = Math.max(observer.archived, relabelled?.version ?? 0);
        done();
      });
    });
  };
  const fetch = (done) => {
    const { archived } = observer;
    archive.fetch('shard', (fetched) => {
      assert.ok((fetched?.entry.version ?? -1) >= archived, 'an archived version is never lost');
      if (fetched) assert.equal(textOf(fetched.file.read(0, 100)), textOf(fetched.entry.metadata));
      fetched?.file.remove();
      done();
    });
  };

  clock.every(10, () => {
    if (state.calm) return;
    if (chance(leader ? 0.002 : 0.01)) takeTheLead();
    while (leader?.next !== undefined && leader.inFlight < 8 && chance(0.6)) propose();
    if (chance(0.1))
      ask('recover', (instance, done) => paxos.recoverInstance(LOG, instance, observer.value('recovered'), done));
    if (chance(0.3)) ask('learn', (instance, done) => paxos.learn(LOG, instance, done, chance(0.5)));
    if (chance(0.2)) once('read', read);
    if (chance(0.005)) once('truncate', truncate);
    if (chance(0.01)) once('put', put);
    if (chance(0.01)) once('fetch', fetch);
  });
  return { busy, fetch, resign: () => leader?.leadership.resign() };
}

export async function randomRun(seed) {
  const size = seed % 4 === 0 ? 5 : 3;
  const rough = seed % 3;
  const network = { loss: 0.03 * rough, duplication: 0.03 * rough, reordering: 0.1 * rough, lateMs: 300 };
  const cluster = new LogCluster(undefined, {
    seed,
    size,
    node: { segmentBytes: 8192 },
    syncMs: [0.1, 10],
    ...network,
  });
  const { world, members } = cluster;
  const { random } = world;
  const observer = new Observer();
  const state = { calm: false, versions: 0 };
  /** The log nodes that have lost a disk and not yet served again. They are never more than a minority. */
  const lost = new Set();

  const loseDisk = (name, lose) => {
    for (const other of lost) if (cluster.isServing(other)) lost.delete(other);
    if (!lost.has(name) && 2 * (lost.size + 1) > size) return;
    lost.add(name);
    world.crash(name);
    lose(world.disk(name));
    world.restart(name);
  };
  const damage = (disk) => {
    const name = disk.list().find((each) => each.startsWith('journal-') && disk.bytes(each).length > 500);
    if (name) disk.damage(name, random.integer(0, 100));
  };
  const faults = [
    () => world.restart(random.pick(members)),
    () => world.crash(random.pick(members)),
    () => world.restart(random.pick(CLIENTS)),
    () => {
      for (const name of members) world.restart(name);
    },
    () => {
      for (const name of members) if (!world.process(name).alive) world.restart(name);
    },
    () => loseDisk(random.pick(members), (disk) => disk.wipe()),
    () => loseDisk(random.pick(members), damage),
    () => world.network.cut(random.pick(world.names), random.pick(world.names)),
    () => world.network.cut(random.pick(CLIENTS), random.pick(members)),
    () => world.network.heal(),
  ];

  try {
    cluster.start(...members);
    for (const name of CLIENTS) world.start(name, (runtime) => startClient(runtime, members, observer, state));
    while (world.nowMs < 4000) {
      await world.run(random.pick([1, 5, 30, 100, 300]));
      // Until all log nodes have heard of the founding, each counts as one that has lost its disk.
      if (members.some((name) => !lost.has(name) && cluster.node(name).identity === undefined)) faults[0]();
      else random.pick(faults)();
    }
    state.calm = true;
    world.network.heal();
    for (const name of members) if (!world.process(name).alive) world.restart(name);
    await cluster.serving();
    const clients = CLIENTS.map((name) => world.process(name).value);
    await world.until(() => clients.every(({ busy }) => [...busy].every((name) => name === 'learn')));
    await cluster.call(clients[0].fetch);
    for (const client of clients) client.resign();
    await world.run(1000);
    const { floor, top } = observer;
    const history = await cluster.history(floor);
    assert.ok(floor + history.length >= top, 'every decision is still there');
    for (const [at, text] of history.entries()) observer.saw(floor + at, bytesOf(text));
    return { ...world.counts, decisions: observer.decisions.size };
  } catch (error) {
    error.message += `\nTo repeat: node test/consensus/random-run.js ${seed} 1`;
    throw error;
  } finally {
    world.close();
  }
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const [first = 1, count = 1000] = process.argv.slice(2).map(Number);
  const totals = {};
  for (let seed = first; seed < first + count; seed++) {
    for (const [name, amount] of Object.entries(await randomRun(seed))) totals[name] = (totals[name] ?? 0) + amount;
  }
  console.log(`${count} seeds passed`, totals);
}
