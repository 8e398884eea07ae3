// A profile is the machine on which a measurement runs: this one as it is, or an emulation of the testbed in the paper
// that docs/termination.md describes.

export const PROFILES = {
  today: { description: 'the product as it ships', maxProposalBytes: undefined, instanceSyncMs: 0 },
  '2006': {
    description: "the paper's testbed, emulated: proposals of at most 7,500 bytes, and a 5 ms sync for each instance",
    maxProposalBytes: 7500,
    instanceSyncMs: 5,
  },
} as const;

export type Profile = keyof typeof PROFILES;

export type DiskMode = 'on' | 'off';

export const NOT_DURABLE = 'With the disk off, acceptors keep the log in memory only: NOTHING IS DURABLE.';
