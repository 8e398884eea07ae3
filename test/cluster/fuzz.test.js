// FUZZ_SEED and FUZZ_ROUNDS choose another run, or a longer one.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { connect } from '#src/client/index.js';
import { dialSettings } from '#src/cluster/config/credentials.js';
import { encode } from '#src/runtime/codec.js';
import { startPrivateCluster } from '#src/tools/local-cluster/private-cluster.js';
import { findServices, MessageFuzzer } from '../support/message-fuzzer.js';
import { rawSocket } from '../support/raw-socket.js';
import { SimulatedRandom } from '../support/simulated-random.js';

const SEED = Number(process.env.FUZZ_SEED ?? 1);
const ROUNDS = Number(process.env.FUZZ_ROUNDS ?? 3);
const FRAMES = 20;

for (const termination of ['coordinated', 'uncoordinated']) {
  test(`no frame stops a node or changes its data (${termination}, seed ${SEED})`, async (t) => {
    const roles = { solo: ['acceptor', 'coordinator', 'data'] };
    const cluster = await startPrivateCluster({ shards: 2, termination, roles });
    const db = await connect(cluster.configPath, { timeoutMs: 60_000 });
    t.after(() => Promise.all([db.close(), cluster.stop()]));
    await db.exec('CREATE TABLE kept (n INTEGER); PARTITION TABLE kept ON (n); INSERT INTO kept VALUES (1), (2)');

    const services = await findServices(cluster.config.topology);
    assert.ok(services.length >= 8);
    const { address } = cluster.config.nodes[0];
    const { terms } = dialSettings(cluster.config);
    const { shards } = await db.status();
    const numbers = shards.map(({ incarnation }) => incarnation);
    const fuzzer = new MessageFuzzer(new SimulatedRandom(SEED), {
      texts: ['solo', 'kept', 'SELECT * FROM kept'],
      numbers,
    });

    /** Returns once the node has read the frames, with whether it kept the connection. */
    async function deliver(from, frames) {
      const { socket, closed } = await rawSocket(address, { from, to: 'solo', terms }).catch(async (error) => {
        await cluster.ready();
        throw error;
      });
      for (const frame of frames) socket.send(frame);
      socket.ping();
      const kept = await Promise.race([
        once(socket, 'pong').then(
          () => true,
          () => false,
        ),
        closed.then(() => false),
      ]);
      socket.terminate();
      return kept;
    }

    let accepted = 0;
    for (let round = 0; round < ROUNDS; round++) {
      for (const service of services) {
        const messages = Array.from({ length: FRAMES }, () => fuzzer.wellFormed(service)).filter(Boolean);
        const frames = messages.map((message) => encode([service.name, message]));
        if ((await deliver(`client/${round}`, frames)) && service.senders === 'anyone') accepted += frames.length;
        await deliver(`client/${round}`, [fuzzer.damagedFrame(service)]);
      }
    }
    assert.ok(accepted > ROUNDS * FRAMES);
    await db.query('INSERT INTO kept VALUES (3)');
    assert.equal((await db.query('SELECT sum(n) AS sum FROM kept')).rows[0].sum, 6);

    // A holder of the nodes' token can write to the log, so from here on only the node's survival is checked.
    for (let round = 0; round < ROUNDS; round++) {
      for (const service of services) {
        const messages = Array.from({ length: FRAMES }, () => fuzzer.wellFormed(service)).filter(Boolean);
        // Forged updates that got into the log would rightly stop whichever node replays them, at some later moment.
        for (const message of messages) if (message.type === 'run') message.payload = new Uint8Array();
        await deliver(
          'stranger',
          messages.map((message) => encode([service.name, message])),
        );
        await deliver('stranger', [fuzzer.damagedFrame(service)]);
      }
    }
    assert.ok((await cluster.usage()).solo.meter.counters.bad_frames[''] > ROUNDS);
    assert.deepEqual(cluster.deaths, []);
  });
}
