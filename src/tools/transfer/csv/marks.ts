// Chooses a column's decimal mark: by its own values, or else by those of the other columns.

import { type Job, lineError, quoted } from '../job.js';
import type { Survey, Target } from './columns.js';
import { type DecimalMark, numeralOf } from './numbers.js';

export interface SurveyedColumn {
  readonly name: string;
  readonly survey: Survey;
  /** Undefined where the values decide. */
  readonly type?: Target['type'] | undefined;
}

export function markOf(
  column: SurveyedColumn,
  columns: readonly SurveyedColumn[],
  delimiter: string,
  job: Job,
): DecimalMark {
  const { name, survey, type } = column;
  const own = evidenceOf(column, delimiter);
  if (own !== undefined || type === 'TEXT' || type === 'BLOB') return own ?? '.';
  const witnesses = columns.filter((each) => evidenceOf(each, delimiter));
  const [shown, other] = new Set(witnesses.map((each) => evidenceOf(each, delimiter)));
  // The list 1,2 in another column must not make 1250 of 1.250. Semicolons, or a 1.234,5, are a second sign.
  const mayDropPoints =
    (delimiter === ';' || witnesses.some((each) => each.survey.hasBothMarks)) && !survey.isAddresses;
  if (shown && !other && (shown === '.' || survey.dotted === undefined || mayDropPoints)) {
    const changed = shown === '.' ? survey.twofoldComma : (survey.dotted ?? survey.twofoldComma);
    if (changed && (type ?? survey.infer(shown).type) !== 'TEXT') {
      job.note(
        `Line ${changed.line}: ${quoted(changed.text)} in column ${name} is read as ${numeralOf(changed.text, shown)}, ` +
          `since column ${witnesses[0]?.name} has ${quoted(shown)} as its decimal mark. If that is wrong, use --decimal.`,
      );
    }
    return shown;
  }
  const { doubt } = survey;
  // Where commas separate the fields, a point is no thousands mark.
  if (doubt === undefined || (delimiter === ',' && (shown !== ',' || other) && !survey.twofoldComma)) return '.';
  throw lineError(
    doubt.line,
    `${quoted(doubt.text)} in column ${name} may have decimals or thousands. Add --decimal . or --decimal ,`,
  );
}

function evidenceOf({ survey: { evidence }, type }: SurveyedColumn, delimiter: string): DecimalMark | undefined {
  if (type !== undefined) return type === 'INTEGER' || type === 'REAL' ? evidence : undefined;
  // Between commas, "1,2" is as likely a list as a number.
  return evidence === ',' && delimiter === ',' ? undefined : evidence;
}
