import { Attribute, RSP, SS, Vector } from '../architecture.ts';
import type { SegmentCache } from '../state.ts';
import type { Core } from './core.ts';
import { demand, isCanonical } from './fault.ts';

/** A stack that a far transfer works on. The registers change only at `commit`, so a fault before it leaves no trace. */
export class Stack {
  readonly #core: Core;
  readonly #segment: SegmentCache;
  readonly #bits: number;
  readonly #isUser: boolean;
  #pointer: bigint;

  constructor(core: Core, segment: SegmentCache, pointer: bigint, level: number, is64Bit: boolean) {
    this.#core = core;
    this.#segment = segment;
    this.#bits = is64Bit ? 64 : segment.attributes & Attribute.BIG ? 32 : 16;
    this.#isUser = level === 3;
    this.#pointer = pointer;
  }

  static current(core: Core): Stack {
    const { state } = core;
    return new Stack(core, state.segment(SS), state.register(RSP), state.cpl, state.is64Bit);
  }

  push(bits: number, ...values: (bigint | number)[]): void {
    for (const value of values) {
      this.skip(-bits / 8);
      this.#core.mmu.store(this.#top(bits / 8), bits / 8, BigInt(value), this.#isUser);
    }
  }

  pop(bits: number): bigint {
    const value = this.#core.mmu.load(this.#top(bits / 8), bits / 8, this.#isUser);
    this.skip(bits / 8);
    return value;
  }

  popSelector(bits: number): number {
    return Number(this.pop(bits) & 0xffffn);
  }

  skip(bytes: number): void {
    this.#pointer += BigInt(bytes);
  }

  /** Call `updateMode` afterwards if the segment is a new one. */
  commit(): void {
    this.#core.state.setSegment(SS, this.#segment);
    this.#core.state.setRegister(RSP, this.#pointer, this.#bits);
  }

  #top(sizeBytes: number): bigint {
    if (this.#bits === 64) {
      demand(isCanonical(this.#pointer), Vector.SS);
      return this.#pointer;
    }
    const { attributes, limit, base } = this.#segment;
    const offset = Number(BigInt.asUintN(this.#bits, this.#pointer));
    const isInside = attributes & Attribute.EXPAND_DOWN ? offset > limit : offset + sizeBytes - 1 <= limit;
    demand(isInside || !this.#core.state.usesDescriptors, Vector.SS);
    return BigInt.asUintN(32, base + BigInt(offset));
  }
}
