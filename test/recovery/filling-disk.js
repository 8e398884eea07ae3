// Wraps a real node's runtime: its disk has no room while a file named "full" lies beside its store.

import { existsSync } from 'node:fs';

export function wrapRuntime(runtime) {
  const { disk } = runtime;
  const open = disk.open.bind(disk);
  disk.open = (name) => {
    const file = open(name);
    const append = file.append.bind(file);
    file.append = (chunks) => {
      if (!existsSync(disk.describe('../full'))) return append(chunks);
      append([chunks[0].subarray(0, 5)]);
      throw Object.assign(new Error('ENOSPC: no space left on device, write'), { code: 'ENOSPC' });
    };
    return file;
  };
  return runtime;
}
