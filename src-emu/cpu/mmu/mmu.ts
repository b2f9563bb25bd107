import type { AddressSpace } from '../../memory/address-space.ts';
import { PAGE_BYTES, PAGE_SHIFT } from '../../memory/host-memory.ts';
import { Vector } from '../architecture.ts';
import { FLAT_DATA, FLAT_STACK, State } from '../layout.ts';
import type { CpuRegisters } from '../state.ts';
import { Fault } from '../system/fault.ts';
import { hostRoutine } from '../wasm/routine.ts';
import { PageWalker } from './page-walk.ts';
import { TlbTable } from './tlb-table.ts';
import { Access, Entry, tagFor } from './tlb.ts';

/** `Mmu.resolve`, `Mmu.commit` and `Mmu.prefetchCode`, for generated code. */
export const prefetchCode = hostRoutine('prefetchCode', [32, 32], 32);
export const resolveAccess = hostRoutine('resolveAccess', [32, 32, 32, 32, 32], 32);
export const commitAccess = hostRoutine('commitAccess', [], null);

const A20 = 1 << 20;

/** All that the TLB's fast path does not cover: misses, faults, devices, watched pages and accesses across pages. */
export class Mmu {
  onWatchedAccess: (linear: bigint, sizeBytes: number, access: number) => void = () => {};

  readonly #state: CpuRegisters;
  readonly #memory: AddressSpace;
  readonly #walker: PageWalker;
  readonly #table: TlbTable;
  readonly #bounce = { first: 0, second: 0, firstBytes: 0, sizeBytes: 0 };
  #isA20Enabled = true;

  constructor(state: CpuRegisters, memory: AddressSpace) {
    this.#state = state;
    this.#memory = memory;
    this.#walker = new PageWalker(state, memory);
    this.#table = new TlbTable(memory.host.bytes.buffer);
  }

  setA20(isEnabled: boolean): void {
    if (isEnabled !== this.#isA20Enabled) this.flush(true);
    this.#isA20Enabled = isEnabled;
  }

  flush(globalToo: boolean): void {
    this.#table.flush(globalToo);
  }

  flushPage(linear: bigint): void {
    this.#table.flushPage(Number(BigInt.asUintN(32, linear)));
  }

  forbidWatchedWrites(): void {
    this.#table.forbidWatchedWrites(this.#memory.host.watch);
  }

  /** A pointer to the bytes, which may be the bounce buffer. After a fault it is zero, and the fault is in the state. */
  resolve(low: number, high: number, sizeBytes: number, access: number, isUser: boolean, segment: number): number {
    const firstBytes = Math.min(sizeBytes, PAGE_BYTES - (low & (PAGE_BYTES - 1)));
    const hit = firstBytes === sizeBytes ? this.#table.lookUp(low, high, isUser, tagFor(access)) : 0;
    if (hit !== 0) return hit;
    const first = this.#translate(low, high, access, isUser, segment);
    if (first < 0) return 0;
    let second = 0;
    if (firstBytes < sizeBytes) {
      const next = (low + firstBytes) | 0;
      second = this.#translate(next, next === 0 && this.#state.isLongMode ? high + 1 : high, access, isUser, segment);
      if (second < 0) return 0;
    }
    if (this.#state.word(State.WATCHING_DATA) && access !== Access.EXECUTE)
      this.onWatchedAccess(join(low, high), sizeBytes, access);

    const isWrite = (access & Access.WRITE) !== 0;
    const pointer = firstBytes === sizeBytes ? this.#hostOffset(first, isWrite) : -1;
    if (pointer >= 0) {
      if (isWrite) this.#memory.host.markWritten(pointer, sizeBytes);
      return pointer;
    }
    Object.assign(this.#bounce, { first, second, firstBytes, sizeBytes });
    if (access !== Access.WRITE) this.#transfer('readBytes');
    return State.BOUNCE;
  }

  /** Where the code at that address lies in the host memory, or zero. It raises no fault: an interrupt may yet come first. */
  prefetchCode(low: number, high: number, isUser: boolean): number {
    const state = this.#state;
    const [faultLow, faultHigh] = [state.word(State.CR2), state.word(State.CR2 + 4)];
    if (this.#translate(low, high, Access.EXECUTE, isUser, FLAT_DATA) >= 0)
      return this.#table.lookUp(low, high, isUser, Entry.EXECUTE_TAG);
    state.setWord(State.CR2, faultLow);
    state.setWord(State.CR2 + 4, faultHigh);
    return 0;
  }

  /** Writes the bounce buffer to where it stands for. */
  commit(): void {
    this.#transfer('writeBytes');
  }

  /** `resolve` for services: it throws the fault. */
  access(linear: bigint, sizeBytes: number, access: Access, isUser: boolean): number {
    const state = this.#state;
    const high = state.isLongMode ? Number(BigInt.asIntN(32, linear >> 32n)) : 0;
    const pointer = this.resolve(Number(BigInt.asIntN(32, linear)), high, sizeBytes, access, isUser, FLAT_DATA);
    if (pointer === 0) throw new Fault(state.word(State.FAULT_VECTOR), state.word(State.FAULT_CODE));
    return pointer;
  }

  peek(pointer: number, sizeBytes: number): bigint {
    return BigInt.asUintN(sizeBytes * 8, this.#state.view.getBigUint64(pointer, true));
  }

  poke(pointer: number, sizeBytes: number, value: bigint): void {
    const { view } = this.#state;
    if (sizeBytes === 8) view.setBigUint64(pointer, value, true);
    else
      for (let i = 0, word = Number(BigInt.asUintN(32, value)); i < sizeBytes; i++)
        view.setUint8(pointer + i, word >>> (i * 8));
    if (pointer === State.BOUNCE) this.commit();
  }

  load(linear: bigint, sizeBytes: number, isUser: boolean): bigint {
    return this.peek(this.access(linear, sizeBytes, Access.READ, isUser), sizeBytes);
  }

  store(linear: bigint, sizeBytes: number, value: bigint, isUser: boolean): void {
    this.poke(this.access(linear, sizeBytes, Access.WRITE, isUser), sizeBytes, value);
  }

  /** Descriptor tables and task state are reached with the supervisor's rights, whatever the privilege. */
  loadSystem(linear: bigint, sizeBytes: number): bigint {
    return this.load(linear, sizeBytes, false);
  }

  storeSystem(linear: bigint, sizeBytes: number, value: bigint): void {
    this.store(linear, sizeBytes, value, false);
  }

  /** The physical address, or -1 after a fault. */
  #translate(low: number, high: number, access: number, isUser: boolean, segment: number): number {
    const [state, walker, table] = [this.#state, this.#walker, this.#table];
    if ((high << 16) >> 16 !== high) return this.#fail(segment === FLAT_STACK ? Vector.SS : Vector.GP, 0);
    if (!walker.walk(low, high, access, isUser)) {
      state.setWord(State.CR2, low);
      state.setWord(State.CR2 + 4, high);
      return this.#fail(Vector.PF, walker.errorCode);
    }
    const page = this.#isA20Enabled ? walker.page : walker.page - (walker.page & A20);
    const hostPage = this.#hostOffset(page, false);
    if (hostPage >= 0) {
      const entry = table.fill(low, isUser, hostPage, walker.isGlobal, walker.isLarge);
      if (walker.isExecutable) table.allow(entry, Entry.EXECUTE_TAG, low, high);
      if (!state.word(State.WATCHING_DATA)) {
        table.allow(entry, Entry.READ_TAG, low, high);
        const isPlain = this.#memory.spanAt(page).writable && !this.#memory.host.watch[hostPage >>> PAGE_SHIFT];
        if (walker.isWritable && isPlain) table.allow(entry, Entry.WRITE_TAG, low, high);
      }
    }
    return page + (low & (PAGE_BYTES - 1));
  }

  /** Where the address lies in the host memory, or -1 unless its whole page is one page there. */
  #hostOffset(address: number, isWrite: boolean): number {
    const span = this.#memory.spanAt(address);
    const page = address - (address % PAGE_BYTES);
    const isWhole =
      span.start <= page && page + PAGE_BYTES <= span.end && (span.hostOffset - span.start) % PAGE_BYTES === 0;
    return span.hostOffset >= 0 && isWhole && (span.writable || !isWrite) ? span.hostOffset + address - span.start : -1;
  }

  #fail(vector: number, errorCode: number): number {
    this.#state.setWord(State.FAULT_VECTOR, vector);
    this.#state.setWord(State.FAULT_CODE, errorCode);
    return -1;
  }

  #transfer(direction: 'readBytes' | 'writeBytes'): void {
    const { first, second, firstBytes, sizeBytes } = this.#bounce;
    const { bytes } = this.#memory.host;
    this.#memory[direction](first, bytes.subarray(State.BOUNCE, State.BOUNCE + firstBytes));
    if (firstBytes < sizeBytes)
      this.#memory[direction](second, bytes.subarray(State.BOUNCE + firstBytes, State.BOUNCE + sizeBytes));
  }
}

function join(low: number, high: number): bigint {
  return (BigInt(high >>> 0) << 32n) | BigInt(low >>> 0);
}
