export type Defer = (clean: () => unknown) => void;

/** Runs `body`, and then what it deferred, last first. */
export async function scoped<Result>(body: (defer: Defer) => Promise<Result>): Promise<Result> {
  const deferred: (() => unknown)[] = [];
  try {
    return await body((clean) => deferred.push(clean));
  } finally {
    for (const clean of deferred.reverse()) await clean();
  }
}
