/** The values of the setting `consensus.rounds`. docs/rounds.md describes them. */
export const ROUNDS_MODES = [
  'classic',
  'fast',
  'r-star',
  'multicoordinated',
  'b-star',
  'generic',
  'collision-fast',
  'groups',
] as const;

export type RoundsMode = (typeof ROUNDS_MODES)[number];
