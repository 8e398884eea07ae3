// The schema of cluster.config.json. Each message is written to finish the sentence '"key" must be …'.

import * as v from 'valibot';
import { isByzantine } from '../../consensus/byzantine/mode-names.js';
import { ROUNDS_MODES } from '../../consensus/rounds/mode-names.js';
import { MAX_SHARDS } from '../../log-service/limits.js';
import { MAX_STANDBYS } from '../../protocol/directory-messages.js';
import { DEFAULT_SLOW_STATEMENT_MS } from '../../protocol/inspection-messages.js';
import { isAddress } from '../../runtime/sockets/address.js';
import { MAX_GROUPS } from './groups.js';
import { MULTICAST_SETTINGS, multicastRefusal } from './multicast.js';
import { byzantineRefusal } from './rounds.js';

export const DEFAULT_MAX_PROPOSAL_BYTES = 2 ** 20;
export const DEFAULT_CHECKPOINT_BYTES = 64 * 2 ** 20;

function whole(min: number, max: number) {
  const expected = `a whole number from ${min} to ${max}`;
  return v.pipe(v.number(expected), v.integer(expected), v.minValue(min, expected), v.maxValue(max, expected));
}

function oneOf<const Options extends readonly string[]>(options: Options) {
  return v.picklist(options, `one of ${options.map((option) => `"${option}"`).join(', ')}`);
}

function text(expected: string, test: (value: string) => boolean = (value) => value !== '') {
  return v.pipe(v.string(expected), v.check(test, expected));
}

/** An object that allows no unknown key. The message for an unknown key lists the known ones. */
function section<const Entries extends v.ObjectEntries>(entries: Entries) {
  return v.strictObject(entries, (issue) =>
    issue.expected === 'never' ? Object.keys(entries).join(', ') : 'an object',
  );
}

const path = text('a path');
const shortName = text('a name of 1 to 64 characters', (name) => /^\P{Cc}{1,64}$/u.test(name));
const address = text('"host:port", such as "127.0.0.1:7101" or "[::1]:7101"', isAddress);
const nodesExpected = 'an object with an entry for each node';
const rolesExpected = 'a list of one or more of "acceptor", "coordinator", "data"';

/** A node's name is also used as a folder name and as a command-line argument. */
const nodeName = text('a name of at most 64 characters, with no slash and no "." or "-" in front', (name) =>
  /^[^./\\\p{Cc}-][^/\\\p{Cc}]{0,63}$/u.test(name),
);

const node = section({
  address,
  listen: v.optional(address),
  roles: v.pipe(v.array(oneOf(['acceptor', 'coordinator', 'data']), rolesExpected), v.minLength(1, rolesExpected)),
  group: v.optional(whole(0, MAX_GROUPS - 1), 0),
  site: v.optional(shortName),
  tls: v.optional(section({ cert: path, key: path })),
});

const tls = section({ ca: v.optional(path), cert: v.optional(path), key: v.optional(path) });

const endpointsExpected = 'a list of one or more URLs';

const consensus = section({
  engine: v.optional(oneOf(['paxos', 'etcd']), 'paxos'),
  rounds: v.optional(oneOf(ROUNDS_MODES), 'classic'),
  endpoints: v.optional(
    v.pipe(
      v.array(
        text(
          'a URL with no path or login, such as "https://10.0.0.1:2379"',
          (url) => /^https?:\/\/[^/@?#]+\/?$/.test(url) && URL.canParse(url),
        ),
        endpointsExpected,
      ),
      v.minLength(1, endpointsExpected),
    ),
  ),
  prefix: v.optional(
    text('the start of its keys, such as "/sprintdb/orders"', (prefix) => /^(?!\/+$)\P{Cc}{1,200}$/u.test(prefix)),
  ),
  user: v.optional(text('a name')),
  passwordFile: v.optional(path),
  tls: v.optional(tls),
});

export const configSchema = section({
  name: v.optional(shortName, 'sprintdb'),
  termination: v.optional(oneOf(['coordinated', 'uncoordinated']), 'coordinated'),
  consensus: v.optional(consensus, {}),
  multicast: v.optional(oneOf(MULTICAST_SETTINGS), 'none'),
  shards: v.optional(whole(1, MAX_SHARDS), 4),
  standbys: v.optional(whole(0, MAX_STANDBYS), 0),
  dataDir: v.optional(path, '.sprintdb'),
  procedures: v.optional(v.union([path, v.array(path)], 'a path, a package specifier or a list of them'), []),
  nodes: v.pipe(
    v.custom<Record<string, v.InferInput<typeof node>>>((nodes) => !Array.isArray(nodes), nodesExpected),
    // `v.record` would silently skip these names.
    v.check(
      (nodes) => !Object.keys(nodes ?? {}).some((name) => /^(__proto__|constructor|prototype)$/.test(name)),
      'named other than "__proto__", "constructor" and "prototype"',
    ),
    v.record(nodeName, node, nodesExpected),
  ),
  maxProposalBytes: v.optional(whole(1024, 64 * 2 ** 20), DEFAULT_MAX_PROPOSAL_BYTES),
  checkpointBytes: v.optional(whole(1024, 2 ** 40), DEFAULT_CHECKPOINT_BYTES),
  logLevel: v.optional(oneOf(['debug', 'info', 'warn', 'error']), 'info'),
  slowStatementMs: v.optional(whole(0, 2 ** 31), DEFAULT_SLOW_STATEMENT_MS),
  tokenFile: v.optional(path),
  clientTokenFile: v.optional(path),
  tls: v.optional(tls),
  trustedNetwork: v.optional(v.boolean('true or false'), false),
});

/** What cluster.config.json holds. */
export type ClusterSettings = v.InferInput<typeof configSchema>;
export type CheckedSettings = v.InferOutput<typeof configSchema>;

export function describeIssue(issue: v.BaseIssue<unknown>): string {
  const key = issue.path?.map((step) => step.key).join('.');
  if (key === undefined) return `it must be ${issue.message}, not ${issue.received}`;
  if (issue.expected === 'never') {
    // The value is never shown, since it may be the secret itself.
    if (/^(client)?(token|secret)$/i.test(key)) return `"${key}" must not be here: set SPRINTDB_TOKEN, or "tokenFile"`;
    if (key === 'consensus.password') return `"${key}" must not be here: set SPRINTDB_ETCD_PASSWORD, or "passwordFile"`;
    return `"${key}" is not a setting; expected one of ${issue.message}`;
  }
  if (key === 'consensus.rounds' && typeof issue.input === 'string' && isByzantine(issue.input))
    return byzantineRefusal(issue.input);
  const refusal = key === 'multicast' && multicastRefusal(issue.input);
  if (refusal) return refusal;
  if (issue.type === 'strict_object' && issue.input === undefined) return `"${key}" is missing`;
  const received = typeof issue.input === 'object' ? JSON.stringify(issue.input) : undefined;
  const shown = typeof issue.input === 'string' ? JSON.stringify(issue.input) : (received ?? String(issue.input));
  return `"${key}" must be ${issue.message}, not ${shown.replace(/\/\/.*@/, '//…@').slice(0, 80)}`;
}
