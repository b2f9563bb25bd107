export const SECTOR_BYTES = 512;

/** The QOM interface that a device's `drive` link asks for. */
export const BLOCK_BACKEND_TYPE = 'block-backend';

/** A disk as a device sees it. Requests may overlap in time; each rejects if the host fails it. */
export interface BlockBackend {
  /** False for a removable drive that is empty. */
  readonly hasMedium: boolean;
  /** A multiple of SECTOR_BYTES; 0 without a medium. */
  readonly sizeBytes: number;
  readonly readOnly: boolean;
  /** Opens the backing chain and makes the caller the only owner. Throws UserError. */
  attach(owner: BlockOwner): void;
  detach(): void;
  read(offset: number, into: Uint8Array): Promise<void>;
  write(offset: number, data: Uint8Array): Promise<void>;
  writeZeroes(offset: number, lengthBytes: number): Promise<void>;
  /** A hint that the guest no longer needs this range. */
  discard(offset: number, lengthBytes: number): Promise<void>;
  /** Resolves once every write that has completed would survive a power cut. */
  flush(): Promise<void>;
}

/** A device as its back end sees it. */
export interface BlockOwner {
  /** The device's id or path, for the monitor. */
  readonly name: string;
  readonly writes: boolean;
  /** Present when the medium can be changed. */
  readonly tray?: Tray;
}

export interface Tray {
  readonly open: boolean;
  readonly locked: boolean;
  /** The user took the medium out or put one in. */
  mediumChanged(): void;
}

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
