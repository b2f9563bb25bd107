export const SECTOR_BYTES = 512;

export interface SnapshotInfo {
  readonly id: string;
  readonly name: string;
  /** Wall-clock time, since 1970. */
  readonly dateMs: number;
  readonly vmClockNs: number;
  /** 0 for a snapshot of the disk alone. */
  readonly vmStateBytes: number;
}

/** An image's internal snapshots. `name` may also be a snapshot's id. Failures are UserErrors. */
export interface SnapshotStore {
  list(): SnapshotInfo[];
  /** The snapshot appears, with all of its state, only when this resolves. The name must be new. */
  create(
    name: string,
    options?: { vmClockNs?: number; vmState?: AsyncIterable<Uint8Array> | Iterable<Uint8Array> },
  ): Promise<void>;
  /** Streams the machine state without touching the disk's contents. */
  readVmState(name: string): AsyncIterable<Uint8Array>;
  /** Rolls the disk back. */
  apply(name: string): Promise<void>;
  delete(name: string): Promise<void>;
}
