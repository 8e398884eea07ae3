// The messages between a server and its reader threads.

import type { MessagePort } from 'node:worker_threads';
import type { Topology } from '../../cluster/topology.js';
import type { ConnectionState } from '../../query/connection-state.js';
import type { NodeId } from '../../runtime/network.js';
import type { ErrorCode } from '../../runtime/sprint-error.js';
import type { ExactValue } from '../../sql/values.js';
import type { Encoded } from '../protocol/messages.js';
import type { Summary } from '../statements/bound.js';
import type { Delivery } from '../statements/rows.js';

/** How a thread reaches the database: as any client of a cluster does, or through the server's embedded network. */
export type ReaderTarget =
  | { readonly config: string }
  | { readonly name: NodeId; readonly port: MessagePort; readonly topology: Topology; readonly procedures: string[] };

export interface Select {
  readonly sql: string;
  readonly values: readonly ExactValue[];
  readonly delivery: Delivery;
}

/** SELECTs that form one transaction. */
export interface Read {
  readonly selects: readonly Select[];
  readonly state: ConnectionState;
  readonly isBinary: boolean;
  readonly timeoutMs: number;
}

/** `more` is the id under which the thread keeps the pages that follow, if there are any. */
export interface FirstPage extends Summary {
  readonly rows: readonly Encoded[];
  readonly more: number | undefined;
}

export type Question = ({ readonly type: 'read' } & Read) | { readonly type: 'next' | 'close'; readonly pages: number };

/** Null asks the thread to end. */
export type ToReader = { readonly id: number; readonly question: Question } | null;

/** An error without a code is a bug. */
export type FromReader = { readonly id: number } & (
  | { readonly value: unknown }
  | { readonly error: { readonly code: ErrorCode | undefined; readonly message: string } }
);
