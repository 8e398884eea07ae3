// Chooses a column's decimal mark, the point or the comma. The column's own values decide if they can, and otherwise
// those of the other columns.

import { type Job, lineError, quoted } from '../../../../backup/job.js';
import type { ColumnProfile, TargetColumn } from './columns.js';
import { type DecimalMark, numeralOf } from './numbers.js';

export interface ProfiledColumn {
  readonly name: string;
  readonly profile: ColumnProfile;
  /** The declared type, or undefined if the values decide. */
  readonly type?: TargetColumn['type'] | undefined;
}

export function decimalMarkOf(
  column: ProfiledColumn,
  columns: readonly ProfiledColumn[],
  delimiter: string,
  job: Job,
): DecimalMark {
  const { name, profile, type } = column;
  const own = provenMarkOf(column, delimiter);
  if (own !== undefined || type === 'TEXT' || type === 'BLOB') return own ?? '.';
  const provingColumns = columns.filter((each) => provenMarkOf(each, delimiter));
  const [shown, other] = new Set(provingColumns.map((each) => provenMarkOf(each, delimiter)));
  // A list such as 1,2 in another column must not turn 1.250 into 1250. So points are dropped only on further evidence:
  // semicolons between the fields, or a value such as 1.234,5.
  const mayDropPoints =
    (delimiter === ';' || provingColumns.some((each) => each.profile.hasBothMarks)) && !profile.isAddresses;
  if (shown && !other && (shown === '.' || profile.firstWithPoints === undefined || mayDropPoints)) {
    const changed =
      shown === '.' ? profile.firstAmbiguousWithComma : (profile.firstWithPoints ?? profile.firstAmbiguousWithComma);
    if (changed && (type ?? profile.infer(shown).type) !== 'TEXT') {
      job.note(
        `Line ${changed.line}: ${quoted(changed.text)} in column ${name} is read as ${numeralOf(changed.text, shown)}, ` +
          `since column ${provingColumns[0]?.name} has ${quoted(shown)} as its decimal mark. If that is wrong, use --decimal.`,
      );
    }
    return shown;
  }
  const { undecidedValue } = profile;
  // In a file whose fields are separated by commas, a point is not a thousands separator.
  if (
    undecidedValue === undefined ||
    (delimiter === ',' && (shown !== ',' || other) && !profile.firstAmbiguousWithComma)
  )
    return '.';
  throw lineError(
    undecidedValue.line,
    `${quoted(undecidedValue.text)} in column ${name} may have decimals or thousands. Add --decimal . or --decimal ,`,
  );
}

function provenMarkOf({ profile: { provenMark }, type }: ProfiledColumn, delimiter: string): DecimalMark | undefined {
  if (type !== undefined) return type === 'INTEGER' || type === 'REAL' ? provenMark : undefined;
  // In a file whose fields are separated by commas, "1,2" is as likely to be a list as a number.
  return provenMark === ',' && delimiter === ',' ? undefined : provenMark;
}
