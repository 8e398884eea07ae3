// A node's files. Calls that fail throw the system's error, such as ENOSPC.

/** A file that only grows at its end. What was not synced may be lost or torn in a crash. */
export interface DiskFile {
  readonly sizeBytes: number;
  append(chunks: readonly Uint8Array[]): void;
  /**
   * Announces an append that will be synced, and more like it. The file may write zeros ahead, which make such
   * syncs cheaper. They do not count in `sizeBytes` until the file is opened again, and `truncate` removes them.
   */
  reserve(appendBytes: number): void;
  /** Returns fewer bytes than asked for only at the end of the file. */
  read(offset: number, length: number): Uint8Array;
  truncate(sizeBytes: number): void;
  /** Writes the bytes from `offset` on again, in place, so that the next sync cannot pass them over. */
  rewrite(offset: number): void;
  /** Makes all earlier writes durable. What a failed sync did not, no later one will. */
  sync(done: (error?: Error) => void): void;
  close(): void;
}

/** One flat folder of durable files. A change of names is durable after `syncNames`. */
export interface Disk {
  /** Where a file is, for error messages. */
  describe(name: string): string;
  list(): string[];
  /** Creates the file if it is absent. */
  open(name: string): DiskFile;
  rename(from: string, to: string): void;
  remove(name: string): void;
  syncNames(done: (error?: Error) => void): void;
}

/** A real file that SQLite can open by its path. Nothing relies on it after a restart. */
export interface ScratchFile extends Pick<DiskFile, 'sizeBytes' | 'append' | 'read'> {
  readonly path: string;
  remove(): void;
}

export interface Scratch {
  /** A new empty file. Its size and contents follow writes made through its path. */
  create(): ScratchFile;
}
