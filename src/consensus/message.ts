import * as v from 'valibot';

/** Makes the schema of a message with the given `type` and fields. */
export function message<const Type extends string, Entries extends v.ObjectEntries>(type: Type, entries: Entries) {
  return v.object({ type: v.literal(type), ...entries });
}
