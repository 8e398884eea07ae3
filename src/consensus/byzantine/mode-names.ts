/** The modes that tolerate lying acceptors, and the fewest acceptors with which each tolerates one. */
export const BYZANTINE_ACCEPTORS = { byzantine: 6, 'byzantine-usig': 3 } as const;

export type ByzantineMode = keyof typeof BYZANTINE_ACCEPTORS;

export const BYZANTINE_MODES = Object.keys(BYZANTINE_ACCEPTORS) as ByzantineMode[];

export function isByzantine(mode: string | undefined): mode is ByzantineMode {
  return mode !== undefined && Object.hasOwn(BYZANTINE_ACCEPTORS, mode);
}
