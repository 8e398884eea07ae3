// Assertions, which stay on in production.

/** Reports a bug in SprintDB itself. It must stop the node: no `catch` may turn it into a reply. */
export class InvariantError extends Error {
  override readonly name = 'InvariantError';
}

export function invariant(condition: unknown, claim: string): asserts condition {
  if (!condition) throw new InvariantError(`Broken invariant: ${claim}`);
}

export function unreachable(value: never): never {
  throw new InvariantError(`Unhandled case: ${String((value as { type?: unknown })?.type ?? value)}`);
}
