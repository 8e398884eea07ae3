import assert from 'node:assert/strict';
import { test } from 'node:test';
import { judge } from '#src/tools/monitor/verdict.js';

/** Judges three log nodes and two data nodes, of which data1 serves the only shard. `changes` alters nodes by name. */
function verdictWith(changes, { standbys = [], wantedStandbys = 0, ...more } = {}) {
  const log = (name) => ({ name, roles: ['acceptor', 'coordinator'], canVote: true, canLead: true });
  const data = (name) => ({ name, roles: ['data'], canHost: true });
  const nodes = [log('log1'), log('log2'), log('log3'), data('data1'), data('data2')];
  return judge({
    nodes: nodes.map((node) => ({ up: true, ready: true, ...node, ...changes[node.name] })),
    shards: [{ id: 0, node: 'data1', standbys }],
    wantedStandbys,
    ...more,
  });
}

test('a spare counts if it could take over, and not because it runs', () => {
  assert.equal(verdictWith({ data2: { drained: true } }).survivesFailure, true);
  assert.equal(verdictWith({ data2: { ready: false } }).survivesFailure, true);
  assert.match(verdictWith({ data2: { canHost: false } }).summary, /cannot survive the failure of data1\.$/);
  const refused = { canLead: false };
  assert.match(verdictWith({ log1: refused, log3: refused }).summary, /cannot survive the failure of log2\.$/);
});

test('a missing standby is a warning, which says whether it will come by itself', () => {
  assert.deepEqual(verdictWith({}, { wantedStandbys: 1, standbys: ['data2'] }).warnings, []);
  assert.match(verdictWith({}, { wantedStandbys: 1 }).warnings[0], /No standby is ready for shard 0.*loading/);
  assert.match(verdictWith({ data2: { drained: true } }, { wantedStandbys: 1 }).warnings[0], /takes 2 .* has 1/);
  assert.match(verdictWith({}, { wantedStandbys: 2, standbys: ['data2'] }).warnings[0], /Fewer than 2.*takes 3/);
});

test('a shard that is served without the deployed procedures is a warning', () => {
  assert.deepEqual(verdictWith({ data2: { hasOtherCode: true } }).warnings, []);
  assert.match(verdictWith({ data1: { hasOtherCode: true } }).warnings[0], /Calls fail on shard 0/);
});

test('a fallback to classic rounds is a warning, and so is a mode that awaits a restart', () => {
  const warningsWith = (more) => verdictWith({}, { rounds: 'fast', ...more }).warnings;
  assert.deepEqual(warningsWith({ configuredRounds: 'fast', fallback: null }), []);
  assert.deepEqual(warningsWith({ fallback: 'a reason' }), [
    'The log has fallen back from fast to classic rounds: a reason.',
  ]);
  assert.match(warningsWith({ configuredRounds: 'generic' })[0], /has generic rounds.* stop all nodes/);
});
