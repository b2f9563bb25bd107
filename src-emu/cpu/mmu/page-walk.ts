/** Paging in its three forms: 32-bit, PAE and 4-level. Intel SDM volume 3, chapter 4. */
import type { Dma } from '../../memory/region.ts';
import { Cr0, Cr4, Efer, PHYSICAL_ADDRESS_BITS } from '../architecture.ts';
import { State } from '../layout.ts';
import type { CpuRegisters } from '../state.ts';
import { Access } from './tlb.ts';

const Pte = { PRESENT: 1, WRITABLE: 2, USER: 4, ACCESSED: 0x20, DIRTY: 0x40, LARGE: 0x80, GLOBAL: 0x100 } as const;
const Cause = { PROTECTION: 1, WRITE: 2, USER: 4, RESERVED: 8, FETCH: 16 } as const;
const HIGH_ADDRESS = (1 << (PHYSICAL_ADDRESS_BITS - 32)) - 1;
const NO_EXECUTE = 1 << 31;

export class PageWalker {
  /** What the last walk found. These are fields so that a walk allocates nothing. */
  page = 0;
  errorCode = 0;
  /** A write needs no further walk: it is allowed, and the dirty bit is set. */
  isWritable = false;
  isExecutable = false;
  isGlobal = false;
  isLarge = false;

  readonly #state: CpuRegisters;
  readonly #memory: Dma;

  constructor(state: CpuRegisters, memory: Dma) {
    this.#state = state;
    this.#memory = memory;
  }

  /** Walks for the linear address with those two halves. Returns false for a page fault. */
  walk(low: number, high: number, access: number, isUser: boolean): boolean {
    const [state, memory] = [this.#state, this.#memory];
    const { cr0, cr4, isLongMode } = state;
    this.isWritable = this.isExecutable = true;
    this.isGlobal = this.isLarge = false;
    this.page = (low & ~0xfff) >>> 0;
    if (!(cr0 & Cr0.PG)) return true;

    const isWide = (cr4 & Cr4.PAE) !== 0;
    const hasNx = isWide && (state.efer & Efer.NXE) !== 0;
    const isWrite = (access & Access.WRITE) !== 0;
    const cause =
      (isWrite ? Cause.WRITE : 0) | (isUser ? Cause.USER : 0) | (hasNx && access === Access.EXECUTE ? Cause.FETCH : 0);
    const reservedHigh = ((isLongMode ? 0xfffff : ~NO_EXECUTE) & ~HIGH_ADDRESS) | (hasNx ? 0 : NO_EXECUTE);
    const indexBits = isWide ? 9 : 10;
    let table =
      ((state.word(State.CR3) & (isWide && !isLongMode ? ~0x1f : ~0xfff)) >>> 0) + state.word(State.CR3 + 4) * 2 ** 32;
    let rights = Pte.WRITABLE | Pte.USER;

    for (let level = isLongMode ? 3 : isWide ? 2 : 1; ; level--) {
      const shift = 12 + level * indexBits;
      const index =
        (shift > 32 ? high >>> (shift - 32) : (low >>> shift) | (high << (32 - shift))) & ((1 << indexBits) - 1);
      const address = table + index * (isWide ? 8 : 4);
      const entry = memory.read(address, 4);
      let upper = isWide ? memory.read(address + 4, 4) : 0;
      this.errorCode = cause;
      if (!(entry & Pte.PRESENT)) return false;

      const isPointer = level === 2 && !isLongMode; // PAE's top level has no rights and no accessed bit
      const isLarge = level > 0 && !isPointer && (entry & Pte.LARGE) !== 0 && (isWide || (cr4 & Cr4.PSE) !== 0);
      this.errorCode = cause | Cause.PROTECTION | Cause.RESERVED;
      if (upper & reservedHigh || (isLarge && (level > 1 || entry & (isWide ? 0x1fe000 : 0x200000)))) return false;
      if (!isPointer) rights &= entry;
      if (upper & NO_EXECUTE) this.isExecutable = false;
      if (isLarge && !isWide) upper = entry >>> 13; // PSE-36
      const offsetMask = isLarge ? (1 << shift) - 1 : 0xfff;
      table = ((entry & ~offsetMask) >>> 0) + (upper & HIGH_ADDRESS) * 2 ** 32;
      if (level > 0 && !isLarge) {
        if (!isPointer && !(entry & Pte.ACCESSED)) memory.write(address, entry | Pte.ACCESSED, 1);
        continue;
      }

      const mayWrite = (rights & Pte.WRITABLE) !== 0 || (!isUser && !(cr0 & Cr0.WP));
      this.errorCode = cause | Cause.PROTECTION;
      if (
        (isUser && !(rights & Pte.USER)) ||
        (isWrite && !mayWrite) ||
        (access === Access.EXECUTE && !this.isExecutable)
      )
        return false;
      const marks = Pte.ACCESSED | (isWrite ? Pte.DIRTY : 0);
      if ((entry & marks) !== marks) memory.write(address, entry | marks, 1);
      this.page = table + (low & offsetMask & ~0xfff);
      this.isWritable = mayWrite && ((entry | marks) & Pte.DIRTY) !== 0;
      this.isGlobal = (entry & Pte.GLOBAL) !== 0 && (cr4 & Cr4.PGE) !== 0;
      this.isLarge = isLarge;
      return true;
    }
  }
}
