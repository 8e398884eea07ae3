// The versions of the procedures that one process holds. The catalog says which version is in force, so a transaction
// that holds a shard's lock sees only one. This class gives the code for it, and never any other code in its place.

import type { Procedures } from '../protocol/procedure.js';
import type { Clock } from '../runtime/runtime.js';
import type { Deployment } from '../sql/catalog/catalog.js';

export type Loaded = { readonly version: string; readonly procedures: Procedures } | { readonly problem: string };

/**
 * Loads the procedures from their files as they are now. `isUntried` says that no process may have run this code yet, so
 * that it might hang or exit. A load begins only after the previous one is done.
 */
export type ProcedureLoader = (isUntried: boolean, done: (loaded: Loaded) => void) => void;

/** The procedures that a process starts with, and the means to load later versions. */
export interface ProcedureCode {
  readonly procedures: Procedures;
  readonly loader?: ProcedureLoader | undefined;
}

interface Request {
  readonly isUntried: boolean;
  readonly done: (loaded: Loaded) => void;
}

const cannotLoad: ProcedureLoader = (_, done) =>
  done({
    problem: 'Only a cluster can load procedures anew. Close the database, and open it again with the new module.',
  });

export class ProcedureVersions {
  readonly #clock: Clock;
  readonly #initial: Procedures;
  readonly #loader: ProcedureLoader;
  readonly #held = new Map<string, Procedures>();
  /** The requests that came after the running load began. The files may have changed since, so they need another. */
  #waiting: Request[] | undefined;
  #lastLoaded: Loaded | undefined;
  /** The serial numbers of the latest deployments for which a load has been asked for, and has ended. */
  #soughtSerial = -1;
  #settledSerial = -1;

  constructor(clock: Clock, { procedures, loader = cannotLoad }: ProcedureCode) {
    this.#clock = clock;
    this.#initial = procedures;
    this.#loader = loader;
  }

  /** Returns undefined if this process lacks the code. Until the first deploy, any code that it started with will do. */
  of(deployment: Pick<Deployment, 'version'> | undefined): Procedures | undefined {
    return deployment === undefined ? this.#initial : this.#held.get(deployment.version);
  }

  /**
   * Looks for a deployment's code in the files, once. Returns false while that is under way, and true once `of` has its
   * final answer.
   */
  seek(deployment: Deployment | undefined): boolean {
    if (deployment === undefined || this.of(deployment) || deployment.serial <= this.#settledSerial) return true;
    const { serial } = deployment;
    if (serial <= this.#soughtSerial) return false;
    this.#soughtSerial = serial;
    const done = (): void => {
      this.#settledSerial = serial;
    };
    this.#request({ isUntried: false, done });
    return false;
  }

  /** Loads whatever the files hold, so that a deploy can then switch to it. */
  prepare(done: (loaded: Loaded) => void): void {
    this.#request({ isUntried: true, done });
  }

  /** Completes a sentence that begins with the name of a process which lacks the deployment's code. */
  describeLack({ version }: Pick<Deployment, 'version'>): string {
    const loaded = this.#lastLoaded;
    if (loaded === undefined) return `has yet to load version ${version} of the procedures`;
    if ('version' in loaded) return `has version ${loaded.version} of the procedures, but ${version} is deployed`;
    return `cannot load version ${version} of the procedures (${loaded.problem})`;
  }

  #request(request: Request): void {
    if (this.#waiting) this.#waiting.push(request);
    else this.#load([request]);
  }

  #load(requests: readonly Request[]): void {
    const waiting: Request[] = [];
    this.#waiting = waiting;
    const finish = (loaded: Loaded): void => {
      this.#lastLoaded = loaded;
      if ('version' in loaded && !this.#held.has(loaded.version)) this.#held.set(loaded.version, loaded.procedures);
      this.#waiting = undefined;
      if (waiting.length > 0) this.#load(waiting);
      for (const { done } of requests) done(loaded);
    };
    const isUntried = requests.some((request) => request.isUntried);
    this.#loader(isUntried, (loaded) => this.#clock.defer(() => finish(loaded)));
  }
}
