import type { Analysis, Change } from '../../sql/analysis/analysis.js';
import type { Program } from '../executor/program.js';
import type { Optimizations } from '../optimizations.js';

/** What all plans of one write share. `program` is that of the statement as it was written. */
export interface WriteContext {
  readonly analysis: Analysis;
  readonly change: Change;
  readonly enabled: Optimizations;
  readonly program: Program;
}
