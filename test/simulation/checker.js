// Decides whether a history of list appends is strictly serializable. The final lists give the order of
// each key's writes, which gives every dependency between transactions; with real time added, the
// history is strictly serializable exactly when no read is impossible and there is no cycle.

import { DependencyGraph } from './dependency-graph.js';

/** What a checker of the simulator throws. `kind` names the property that was broken. */
export class Violation extends Error {
  name = 'Violation';

  constructor(kind, detail) {
    super(`${kind}: ${detail}`);
    this.kind = kind;
  }
}

/** `finalLists` maps each key to its list after the last attempt. Throws a Violation. */
export function checkHistory({ attempts }, finalLists) {
  const listOf = (key) => finalLists.get(key) ?? [];
  const writers = findWriters(attempts);
  for (const [key, list] of finalLists) checkElements('the final read', key, list, writers);
  const committed = new Set(attempts.filter((attempt) => tookEffect(attempt, listOf)));
  const ordered = attempts.filter((attempt) => committed.has(attempt) || attempt.status === 'answered');
  const graph = new DependencyGraph(ordered);
  const writerOf = (value) => writers.get(value).attempt;

  for (const [key, list] of finalLists) {
    for (let index = 1; index < list.length; index++) {
      graph.add(writerOf(list[index - 1]), writerOf(list[index]), `ww ${key}`);
    }
  }
  for (const attempt of ordered) {
    for (const { key, length, exact } of observations(attempt, listOf, writers)) {
      const list = listOf(key);
      if (length > 0) graph.add(writerOf(list[length - 1]), attempt, `wr ${key}`);
      if (exact && length < list.length) graph.add(attempt, writerOf(list[length]), `rw ${key}`);
    }
  }
  const cycle = graph.findCycle();
  if (cycle) throw new Violation(nameOf(cycle), cycle.map(({ from, why }) => `${from.name} -${why}->`).join(' '));
}

function findWriters(attempts) {
  const writers = new Map();
  for (const attempt of attempts) {
    const appends = attempt.steps.filter((step) => step.type === 'append');
    for (const { key, value } of appends) {
      writers.set(value, { attempt, key, isLast: appends.findLast((step) => step.key === key).value === value });
    }
  }
  return writers;
}

function checkElements(reader, key, list, writers) {
  if (new Set(list).size < list.length) throw new Violation('duplicate', `${reader} saw ${key} = [${list}]`);
  for (const value of list) {
    const writer = writers.get(value);
    if (writer?.key !== key) throw new Violation('garbage', `${reader} saw ${value} in ${key}, which nobody put there`);
    if (writer.attempt.status === 'aborted' || writer.attempt.status === 'answered') {
      throw new Violation('G1a', `${reader} saw ${value} in ${key}, but ${writer.attempt.name} did not commit`);
    }
  }
}

/** Whether the attempt committed. All of its appends must have lasted, in order, or none. */
function tookEffect({ name, status, steps }, listOf) {
  const appends = steps.filter((step) => step.type === 'append');
  const missing = appends.filter(({ key, value }) => !listOf(key).includes(value));
  if (status !== 'committed' && missing.length === appends.length) return false;
  if (missing.length > 0) {
    const kind = missing.length < appends.length ? 'atomicity' : 'durability';
    throw new Violation(kind, `${name} committed, but ${missing[0].key} lacks ${missing[0].value}`);
  }
  for (const key of new Set(appends.map((step) => step.key))) {
    const own = appends.filter((step) => step.key === key).map((step) => step.value);
    if (String(listOf(key).filter((value) => own.includes(value))) !== String(own)) {
      throw new Violation('internal', `${name} appended ${own} to ${key}, which is [${listOf(key)}]`);
    }
  }
  return true;
}

/** For each read, how many elements others had appended: exactly, or at least. */
function* observations({ name, steps }, listOf, writers) {
  for (const [index, step] of steps.entries()) {
    const { key } = step;
    const final = listOf(key);
    if (step.type === 'longer') {
      if (final.length <= step.length) throw new Violation('G1a', `${name} found ${key} longer than it ever became`);
      yield { key, length: step.length + 1, exact: false };
    }
    if (step.type !== 'read') continue;
    const own = steps.slice(0, index).filter((earlier) => earlier.type === 'append' && earlier.key === key);
    const seen = step.list.slice(0, step.list.length - own.length);
    if (String([...seen, ...own.map(({ value }) => value)]) !== String(step.list)) {
      throw new Violation('internal', `${name} read ${key} = [${step.list}], without its own appends at the end`);
    }
    if (seen.some((value, position) => value !== final[position])) {
      checkElements(name, key, seen, writers);
      throw new Violation('divergence', `${name} read ${key} = [${seen}], which does not begin [${final}]`);
    }
    if (seen.length > 0 && !writers.get(seen.at(-1)).isLast) {
      throw new Violation('G1b', `${name} read ${key} = [${seen}], in the middle of another's appends`);
    }
    yield { key, length: seen.length, exact: true };
  }
}

/** Adya's name for the cycle. */
function nameOf(cycle) {
  const count = (type) => cycle.filter(({ why }) => why.startsWith(type)).length;
  if (count('real time') > 0) return 'real time';
  if (count('rw') > 0) return count('rw') === 1 ? 'G-single' : 'G2';
  return count('wr') > 0 ? 'G1c' : 'G0';
}
