// Chooses the moves that even out size and load over the data nodes. Every copy of a shard adds to its node's size, and the
// copy that serves adds to its load too. The planner lowers the sum of the squares of the nodes' shares of both. It begins
// with the present placement and always takes the step that helps most, so few shards move.

import { groupBy } from '../../query/plan.js';
import { invariant } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import { sum } from '../harness/figures.js';

/** A copy costs about this much beyond its pages. So shards that are almost empty are spread by their number. */
const COPY_BYTES = 1e6;
/** This much load is added to the measured one, in proportion to size. So an idle cluster goes by size, and not by noise. */
const ASSUMED_LOAD = 0.02;
/**
 * A step must be worth its price: two nodes may differ by one shard and this fraction of an average node. The measured
 * load has the higher price, because it varies from one sample to the next.
 */
const SIZE_PRICE = 0.04;
const LOAD_PRICE = 0.2;
/** Nothing moves unless the gap between the highest node and the lowest shrinks by this fraction of an average node. */
const WORTHWHILE = 0.1;

export interface Holders {
  readonly node: NodeId;
  readonly standbys: readonly NodeId[];
}

export interface MeasuredShard extends Holders {
  readonly id: number;
  readonly bytes: number;
  /** The fraction of the time that its node spent on running its statements and calls. */
  readonly load: number;
}

export interface Move {
  readonly shard: number;
  readonly from: Holders;
  readonly to: Holders;
}

export interface NodeShare {
  readonly node: NodeId;
  readonly shards: number;
  readonly standbys: number;
  /** Standbys included. */
  readonly bytes: number;
  readonly load: number;
}

export interface Plan {
  readonly moves: readonly Move[];
  readonly before: readonly NodeShare[];
  readonly after: readonly NodeShare[];
}

/** Both are in units of an average node. */
interface Weight {
  size: number;
  load: number;
}

interface Host extends Weight {
  readonly name: NodeId;
}

interface Piece extends Weight {
  readonly shard: MeasuredShard;
  /** The part of `load` that was measured. */
  readonly measuredLoad: number;
  server: Host;
  standbys: Host[];
}

/** Two nodes exchange their parts in one shard, each of which is to serve, to stand by, or none. The weight passes over. */
interface Step extends Weight {
  readonly piece: Piece;
  readonly from: Host;
  readonly to: Host;
  readonly price: number;
}

/** All copies of the shards must be on the given nodes. */
export function planMoves(nodes: readonly NodeId[], shards: readonly MeasuredShard[]): Plan {
  const hosts = nodes.map((name) => ({ name, size: 0, load: 0 }));
  const pieces = weigh(hosts, shards);
  const gaps = gapsOf(hosts);
  const moved = new Set<Piece>();
  for (let steps = bestSteps(hosts, pieces); steps.length > 0; steps = bestSteps(hosts, pieces)) {
    for (const step of steps) moved.add(take(step));
  }
  const left = gapsOf(hosts);
  const isWorthwhile = Math.max(gaps.size - left.size, gaps.load - left.load) >= WORTHWHILE;
  const moves = isWorthwhile ? [...moved].flatMap(moveOf) : [];
  const destinations = new Map(moves.map(({ shard, to }) => [shard, to]));
  const placed = shards.map((shard) => ({ ...shard, ...destinations.get(shard.id) }));
  return { moves, before: sharesOf(nodes, shards), after: sharesOf(nodes, placed) };
}

/** Adds each shard's weight to the hosts that hold it. */
function weigh(hosts: readonly Host[], shards: readonly MeasuredShard[]): Piece[] {
  const bytesOf = ({ bytes }: MeasuredShard): number => bytes + COPY_BYTES;
  const servedBytes = sum(shards.map(bytesOf));
  const averageBytes = sum(shards.map((shard) => bytesOf(shard) * (1 + shard.standbys.length))) / hosts.length;
  const averageLoad = (ASSUMED_LOAD + sum(shards.map(({ load }) => load))) / hosts.length;
  return shards.map((shard) => {
    const server = hosts.find(({ name }) => name === shard.node);
    invariant(server !== undefined, 'every shard is on a node that takes part');
    const standbys = hosts.filter(({ name }) => shard.standbys.includes(name));
    const size = bytesOf(shard) / averageBytes;
    const load = (shard.load + (ASSUMED_LOAD * bytesOf(shard)) / servedBytes) / averageLoad;
    server.load += load;
    for (const host of [server, ...standbys]) host.size += size;
    return { shard, size, load, measuredLoad: shard.load / averageLoad, server, standbys };
  });
}

/** Returns the best step. If none is worth its price, returns the best two in opposite directions, or else nothing. */
function bestSteps(hosts: readonly Host[], pieces: readonly Piece[]): Step[] {
  let best: Step[] = [];
  let bestProfit = 0;
  const steps = stepsAmong(hosts, pieces);
  for (const step of steps) {
    const profit = gainOf(step, step.size, step.load) - step.price;
    if (profit > bestProfit) [best, bestProfit] = [[step], profit];
  }
  if (best.length > 0) return best;
  for (const host of hosts) {
    const arriving = steps.filter(({ to }) => to === host);
    const leaving = groupBy(
      steps.filter(({ from }) => from === host),
      ({ to }) => to,
    );
    for (const step of arriving) {
      for (const back of leaving.get(step.from) ?? []) {
        const profit = gainOf(step, step.size - back.size, step.load - back.load) - step.price - back.price;
        if (profit > bestProfit && back.piece !== step.piece) [best, bestProfit] = [[step, back], profit];
      }
    }
  }
  return best;
}

function stepsAmong(hosts: readonly Host[], pieces: readonly Piece[]): Step[] {
  const steps: Step[] = [];
  for (const piece of pieces) {
    const { size, load, server, standbys } = piece;
    const copyPrice = SIZE_PRICE * size;
    const price = copyPrice + LOAD_PRICE * piece.measuredLoad;
    for (const to of hosts) {
      if (to === server) continue;
      const isStandby = standbys.includes(to);
      steps.push({ piece, from: server, to, size: isStandby ? 0 : size, load, price });
      if (!isStandby) for (const from of standbys) steps.push({ piece, from, to, size, load: 0, price: copyPrice });
    }
  }
  return steps;
}

/** Half of the fall in the sum of squares, when this much weight passes between the step's nodes. */
function gainOf({ from, to }: Step, size: number, load: number): number {
  return size * (from.size - to.size - size) + load * (from.load - to.load - load);
}

function take({ piece, from, to, size, load }: Step): Piece {
  const exchanged = (host: Host): Host => (host === from ? to : host === to ? from : host);
  piece.server = exchanged(piece.server);
  piece.standbys = piece.standbys.map(exchanged);
  from.size -= size;
  from.load -= load;
  to.size += size;
  to.load += load;
  return piece;
}

/** Returns nothing for a shard that later steps have brought back. */
function moveOf({ shard: { id, node, standbys }, ...now }: Piece): Move[] {
  const to = { node: now.server.name, standbys: now.standbys.map(({ name }) => name) };
  const isBack = to.node === node && to.standbys.every((standby) => standbys.includes(standby));
  return isBack ? [] : [{ shard: id, from: { node, standbys }, to }];
}

function gapsOf(hosts: readonly Host[]): Weight {
  const gap = (values: number[]): number => Math.max(...values) - Math.min(...values);
  return { size: gap(hosts.map(({ size }) => size)), load: gap(hosts.map(({ load }) => load)) };
}

function sharesOf(nodes: readonly NodeId[], shards: readonly MeasuredShard[]): NodeShare[] {
  return nodes.map((node) => {
    const served = shards.filter((shard) => shard.node === node);
    const followed = shards.filter(({ standbys }) => standbys.includes(node));
    const bytes = sum([...served, ...followed].map((shard) => shard.bytes));
    return { node, shards: served.length, standbys: followed.length, bytes, load: sum(served.map(({ load }) => load)) };
  });
}
