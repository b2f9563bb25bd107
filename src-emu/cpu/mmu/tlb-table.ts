import { PAGE_BYTES, PAGE_SHIFT } from '../../memory/host-memory.ts';
import { TLB, TLB_BYTES } from '../layout.ts';
import { Entry, ENTRY_BYTES, ENTRY_SHIFT } from './tlb.ts';

const [LOCAL, GLOBAL] = [1, 2];
const LARGE_PAGE_SHIFT = 22;

/** Fills and flushes the table that `tlb.ts` describes. */
export class TlbTable {
  readonly #words: Uint32Array;
  readonly #local: number[] = [];
  readonly #global: number[] = [];
  /** By the low half of the address: whether the table may hold pieces of a large page there. */
  readonly #largePages = new Uint8Array(1 << (32 - LARGE_PAGE_SHIFT));

  constructor(buffer: ArrayBufferLike) {
    this.#words = new Uint32Array(buffer, 0, (TLB + 2 * TLB_BYTES) / 4);
    this.flushPage(0); // zeroed tags would match page 0
  }

  /** Where the address lies in the host memory, or zero unless the tag allows its page. */
  lookUp(low: number, high: number, isUser: boolean, tag: number): number {
    const entry = entryFor(low, isUser);
    const at = (entry + tag) >> 2;
    const isHit = (this.#words[at] | 0) === (low & -PAGE_BYTES) && (this.#words[at + 1] | 0) === high;
    return isHit ? this.#words[(entry + Entry.HOST) >> 2] + (low & (PAGE_BYTES - 1)) : 0;
  }

  /** Makes an entry that allows nothing yet. */
  fill(low: number, isUser: boolean, hostPage: number, isGlobal: boolean, isLarge: boolean): number {
    const entry = entryFor(low, isUser);
    const [list, mark] = isGlobal ? [this.#global, GLOBAL] : [this.#local, LOCAL];
    if (!(this.#words[(entry + Entry.LIST) >> 2] & mark)) list.push(entry);
    this.#words[(entry + Entry.LIST) >> 2] |= mark;
    this.#words[(entry + Entry.HOST) >> 2] = hostPage;
    if (isLarge) this.#largePages[low >>> LARGE_PAGE_SHIFT] = 1;
    this.#clear(entry);
    return entry;
  }

  allow(entry: number, tag: number, low: number, high: number): void {
    this.#words[(entry + tag) >> 2] = low & -PAGE_BYTES;
    this.#words[((entry + tag) >> 2) + 1] = high;
  }

  flush(globalToo: boolean): void {
    this.#empty(this.#local, LOCAL);
    if (!globalToo) return;
    this.#empty(this.#global, GLOBAL);
    this.#largePages.fill(0);
  }

  flushPage(low: number): void {
    const sizeBytes = this.#largePages[low >>> LARGE_PAGE_SHIFT] ? 1 << LARGE_PAGE_SHIFT : PAGE_BYTES;
    this.#largePages[low >>> LARGE_PAGE_SHIFT] = 0;
    for (let offset = 0; offset < sizeBytes; offset += PAGE_BYTES) {
      this.#clear(entryFor((low & -sizeBytes) + offset, false));
      this.#clear(entryFor((low & -sizeBytes) + offset, true));
    }
  }

  forbidWatchedWrites(watch: Uint8Array): void {
    for (const list of [this.#local, this.#global]) {
      for (const entry of list)
        if (watch[this.#words[(entry + Entry.HOST) >> 2] >>> PAGE_SHIFT]) this.#forbid(entry, Entry.WRITE_TAG);
    }
  }

  #empty(list: number[], mark: number): void {
    for (const entry of list) {
      this.#clear(entry);
      this.#words[(entry + Entry.LIST) >> 2] &= ~mark;
    }
    list.length = 0;
  }

  #clear(entry: number): void {
    this.#forbid(entry, Entry.READ_TAG);
    this.#forbid(entry, Entry.WRITE_TAG);
    this.#forbid(entry, Entry.EXECUTE_TAG);
  }

  #forbid(entry: number, tag: number): void {
    this.#words[(entry + tag) >> 2] = (entry ^ ENTRY_BYTES) << (PAGE_SHIFT - ENTRY_SHIFT);
  }
}

function entryFor(low: number, isUser: boolean): number {
  return TLB + (isUser ? TLB_BYTES : 0) + ((low >>> (PAGE_SHIFT - ENTRY_SHIFT)) & (TLB_BYTES - ENTRY_BYTES));
}
