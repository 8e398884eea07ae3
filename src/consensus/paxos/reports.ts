import type { LogNodeSet, Voter } from '../quorum.js';
import { pick, type Report } from './pick.js';

/** The acceptors' reports of one instance in phase 1. A report stops counting when its sender's generation is outdated. */
export class Reports {
  readonly #logNodes: LogNodeSet;
  readonly #reports = new Map<Voter, Report>();

  constructor(logNodes: LogNodeSet) {
    this.#logNodes = logNodes;
  }

  /** Keeps a report. Once a majority has reported, it returns what the pick rule gives. */
  add(voter: Voter, report: Report): { readonly picked: Report } | undefined {
    const logNodes = this.#logNodes;
    this.#reports.set(voter, report);
    for (const each of this.#reports.keys()) if (!logNodes.isCurrent(each)) this.#reports.delete(each);
    if (this.#reports.size < logNodes.majority) return undefined;
    return { picked: pick([...this.#reports.values()], logNodes.members.length) };
  }
}
