import * as v from 'valibot';

/** The schema of one type of message. */
export function message<const Type extends string, Entries extends v.ObjectEntries>(type: Type, entries: Entries) {
  return v.object({ type: v.literal(type), ...entries });
}
