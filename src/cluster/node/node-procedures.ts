// A data node's part in deploys. It loads the procedures when a deploy asks, and keeps track of whether it has the version
// that is in force. That knowledge is a hint for the supervisor and the operator: each shard goes by its own catalog.

import { type ProcedureCode, ProcedureVersions } from '../../procedures/versions.js';
import { LOAD_REPLIES, LOADS, type LoadReply } from '../../protocol/deploy-messages.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { type Deployment, laterDeployment } from '../../sql/catalog/catalog.js';
import type { Report } from '../supervisor/messages.js';

const MAX_REQUESTS = 64;

export class NodeProcedures {
  readonly versions: ProcedureVersions;
  readonly close: Cancel;
  readonly #runtime: Runtime;
  /** The latest requests to load, by token. The result is undefined while the load runs. */
  readonly #results = new Map<string, LoadReply['result'] | undefined>();
  #deployment: Deployment | undefined;
  #complaint: string | undefined;

  constructor(runtime: Runtime, code: ProcedureCode) {
    this.#runtime = runtime;
    this.versions = new ProcedureVersions(runtime.clock, code);
    this.close = runtime.network.listen(LOADS, (client, { token }) => this.#onLoad(client, token));
  }

  /** This node's part of its report to the supervisor. */
  get report(): Pick<Report, 'deployment' | 'hasOtherCode'> {
    const deployment = this.#deployment;
    return deployment ? { deployment, hasOtherCode: this.#hasOtherCode(deployment) } : {};
  }

  get waitingFor(): string[] {
    const deployment = this.#deployment;
    if (!deployment || this.versions.of(deployment)) return [];
    return [`the deployed procedures: it ${this.versions.describeLack(deployment)}`];
  }

  /** Takes note of a deployment that has committed. Call it now and then, since it also logs what has come of that. */
  learn(committed: Deployment | undefined): void {
    const deployment = laterDeployment(this.#deployment, committed);
    if (!deployment) return;
    if (deployment !== this.#deployment) this.#runtime.logger.info(deployment, 'procedures are deployed');
    this.#deployment = deployment;
    const complaint = this.#hasOtherCode(deployment) ? this.versions.describeLack(deployment) : undefined;
    if (complaint !== undefined && complaint !== this.#complaint) {
      const remedy = 'Restore its files and restart it, or run "sprintdb deploy"';
      this.#runtime.logger.error({}, `This node ${complaint}, so it runs none. ${remedy}`);
    }
    this.#complaint = complaint;
  }

  #hasOtherCode(deployment: Deployment): boolean {
    return this.versions.seek(deployment) && !this.versions.of(deployment);
  }

  #onLoad(client: NodeId, token: string): void {
    const answer = (result: LoadReply['result']): void =>
      this.#runtime.network.send(client, LOAD_REPLIES, { token, result });
    const known = this.#results.get(token);
    if (known) answer(known);
    if (this.#results.has(token) || !this.#makeRoom()) return;
    this.#results.set(token, undefined);
    this.versions.prepare((loaded) => {
      const result = 'version' in loaded ? { version: loaded.version } : loaded;
      this.#results.set(token, result);
      answer(result);
    });
  }

  #makeRoom(): boolean {
    for (const [token, result] of this.#results) {
      if (result && this.#results.size >= MAX_REQUESTS) this.#results.delete(token);
    }
    return this.#results.size < MAX_REQUESTS;
  }
}
