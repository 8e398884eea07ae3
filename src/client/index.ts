// The package's entry point: everything that `import 'sprintdb'` offers.

/// <reference lib="esnext.disposable" preserve="true" />

export type { ClusterStatus } from '../protocol/directory-messages.js';
export { type Procedure, procedure, type Shard } from '../protocol/procedure.js';
export type { Row } from '../protocol/rows.js';
export { type ErrorCode, SprintError } from '../runtime/sprint-error.js';
export { type SqlFunction, sqlAggregate, sqlFunction } from '../sql/user-functions/definition.js';
export type { Parameter, Parameters, Value } from '../sql/values.js';
export type { DeployResult } from '../transaction-manager/deployer.js';
export type { ReshardProgress } from '../transaction-manager/reshard/requests.js';
export type {
  BackupOptions,
  BackupResult,
  BatchStatement,
  Database,
  DeployOptions,
  ProcedureCall,
  ReshardOptions,
  TransactionOptions,
} from './database.js';
export { type ConnectOptions, connect, type OpenOptions, open } from './open.js';
export type { TimeoutOptions } from './options.js';
export type { Queryable, QueryOptions, QueryResult } from './query.js';
export type { SnapshotView } from './snapshot-view.js';
export { type SqlFragment, sql, type TemplateValue } from './template.js';
export type { CommitOption, ManualTransaction, Transaction } from './transaction.js';
export type { InferredDatabase, InferredTransaction, TypedDatabase, TypedTransaction } from './typed-calls.js';
