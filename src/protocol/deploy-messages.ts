// The messages with which a deploy has each data node load the procedures from its files. No code travels in them, and a
// node runs what it has loaded only once the catalog names that version.

import * as v from 'valibot';
import type { Service } from '../runtime/network.js';
import { count } from '../runtime/shapes.js';

const name = v.pipe(v.string(), v.maxLength(100));

export const deploymentSchema = v.object({ version: name, serial: count });

/** It is sent again, with the same token, until it is answered. */
const request = v.object({ token: name });

const reply = v.object({
  token: name,
  result: v.union([v.object({ version: name }), v.object({ problem: v.string() })]),
});

export type LoadRequest = v.InferOutput<typeof request>;
export type LoadReply = v.InferOutput<typeof reply>;

export const LOADS: Service<LoadRequest> = { name: 'load', senders: 'anyone', schema: request };
export const LOAD_REPLIES: Service<LoadReply> = { name: 'load-reply', senders: 'nodes', schema: reply };
