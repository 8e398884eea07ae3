// The interfaces to a node's files. A call that fails throws the operating system's error, such as ENOSPC.

/** A file that only grows at its end. What was not synced may be lost or torn in a crash. */
export interface DiskFile {
  readonly sizeBytes: number;
  append(chunks: readonly Uint8Array[]): void;
  /**
   * Announces an append that will be synced, with more like it to follow. The file may then write zeros beyond its end,
   * which makes such syncs cheaper. The zeros do not count in `sizeBytes` until the file is opened again, and
   * `truncate` removes them.
   */
  reserve(appendBytes: number): void;
  /** Returns fewer bytes than asked for only at the end of the file. */
  read(offset: number, length: number): Uint8Array;
  truncate(sizeBytes: number): void;
  /** Writes the bytes from `offset` on again, in place, so that the next sync cannot skip them. */
  rewrite(offset: number): void;
  /** Makes all earlier writes durable. If it fails, no later sync makes up for it. */
  sync(done: (error?: Error) => void): void;
  close(): void;
}

/** One flat folder of durable files. Creating, renaming or removing a file is durable only after `syncNames`. */
export interface Disk {
  /** Returns a file's path, for error messages. */
  describe(name: string): string;
  list(): string[];
  /** Creates the file if it is absent. */
  open(name: string): DiskFile;
  rename(from: string, to: string): void;
  remove(name: string): void;
  syncNames(done: (error?: Error) => void): void;
}

/** A temporary file that SQLite can open by its path. It need not survive a restart. */
export interface ScratchFile extends Pick<DiskFile, 'sizeBytes' | 'append' | 'read'> {
  readonly path: string;
  remove(): void;
}

export interface Scratch {
  /** Creates an empty file. `sizeBytes` and `read` also see what is written through its path. */
  create(): ScratchFile;
}
