// Which clusters can use which value of "consensus.rounds". docs/rounds.md describes the modes.

import type { ByzantineMode } from '../../consensus/byzantine/mode-names.js';
import type { RoundsMode } from '../../consensus/rounds/mode-names.js';
import type { Topology } from '../topology.js';

const MIN_ACCEPTORS = 3;

export function byzantineRefusal(mode: ByzantineMode): string {
  const counter = mode === 'byzantine-usig' ? ', and the trusted counter is only software' : '';
  return (
    `a cluster cannot use "${mode}" rounds. They would not protect it from a node that lies, because shards and ` +
    `checkpoints stay trusted${counter}. They exist only in the simulator and in "sprintdb microbench". ` +
    'Choose another mode, such as "classic"'
  );
}

/** Describes the first way in which the cluster does not fit the mode, if there is one. */
export function findRoundsConflict(
  rounds: RoundsMode | ByzantineMode,
  engine: 'paxos' | 'etcd',
  { termination, acceptors, coordinators }: Pick<Topology, 'termination' | 'acceptors' | 'coordinators'>,
): string | undefined {
  if (rounds === 'classic') return undefined;
  const needs = (what: string, remedy: string): string =>
    `"${rounds}" rounds need ${what}. Use "classic" rounds, or ${remedy}`;
  if (engine === 'etcd') return needs('the paxos engine, because etcd agrees in its own way', 'leave etcd out');
  if (termination === 'uncoordinated') {
    return needs(
      'coordinated termination, because they order the one log that all shards share',
      'coordinated termination',
    );
  }
  if (acceptors.length < MIN_ACCEPTORS) {
    return needs(
      `at least ${MIN_ACCEPTORS} acceptors, and there ${acceptors.length === 1 ? 'is' : 'are'} ${acceptors.length}, so that none could be spared`,
      'create a cluster with more log nodes',
    );
  }
  const lone = acceptors.find((acceptor) => !coordinators.includes(acceptor));
  return (
    lone &&
    needs(
      'every acceptor to be a coordinator too, because acceptors relay records and learn decisions',
      `add "coordinator" to "nodes.${lone}.roles"`,
    )
  );
}
