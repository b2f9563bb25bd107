/**
 * What compiled code holds in locals. Changes are written back before each point where the code may leave,
 * so leaving costs nothing and the state is exact there.
 */
import {
  evaluate,
  type Comparison,
  type FlagName,
  type FlagRule,
  Flags,
  type FlagSource,
  GROUP_OF,
  storedFlag,
  storeSource,
} from '../emit/flags.ts';
import { State } from '../layout.ts';
import type { Code } from '../wasm/code.ts';
import { type Int, load, type Value } from '../wasm/value.ts';
import { loadVec } from '../wasm/vector.ts';

/** Slots 0 to 15 are the general registers, and the XMM registers follow. */
export const FIRST_XMM = 16;
const SLOTS = 32;

const addressOf = (slot: number): number =>
  slot < FIRST_XMM ? State.REGISTERS + slot * 8 : State.XMM + (slot - FIRST_XMM) * 16;
const stored = (slot: number): Value => (slot < FIRST_XMM ? load(64, addressOf(slot)) : loadVec(128, addressOf(slot)));

/** What holds on a path, once all is written back. */
export interface Knowledge {
  /** A bit for each slot whose local is current. */
  readonly cached: number;
  readonly sources: readonly (FlagSource | null)[];
  readonly checks: readonly string[];
}

export const NO_KNOWLEDGE: Knowledge = { cached: 0, sources: [null, null, null], checks: [] };

export function commonKnowledge(a: Knowledge, b: Knowledge): Knowledge {
  return {
    cached: a.cached & b.cached,
    sources: a.sources.map((source, group) => (source === b.sources[group] ? source : null)),
    checks: a.checks.filter((key) => b.checks.includes(key)),
  };
}

export class CachedState extends Flags {
  /** The nesting at which the current instruction began. Code below it may not run, so it must not change what is known. */
  instructionDepth = 0;

  readonly #code: Code;
  readonly #locals: Value[] = [];
  readonly #flagLocals = new Map<number, Int>();
  #cached = 0;
  #dirty = 0;
  #sources: (FlagSource | null)[] = [];
  #dirtyGroups = 0;
  #checks: readonly string[] = [];

  constructor(code: Code) {
    super();
    this.#code = code;
  }

  get knowledge(): Knowledge {
    return { cached: this.#cached, sources: [...this.#sources], checks: this.#checks };
  }

  set knowledge({ cached, sources, checks }: Knowledge) {
    [this.#cached, this.#sources, this.#checks] = [cached, [...sources], checks];
  }

  read(slot: number): Value {
    if (!(this.#cached & (1 << slot)) && this.#isConditional) return stored(slot);
    this.cache(1 << slot);
    return this.#local(slot);
  }

  write(slot: number, value: Value): void {
    this.#code.set(this.#local(slot), value);
    if (this.#isConditional) return this.#code.store(addressOf(slot), this.#local(slot));
    this.#cached |= 1 << slot;
    this.#dirty |= 1 << slot;
  }

  /** Makes the locals of those slots current. */
  cache(slots: number): void {
    eachSlot(slots & ~this.#cached, (slot) => this.#code.set(this.#local(slot), stored(slot)));
    this.#cached |= slots;
  }

  flush(): void {
    eachSlot(this.#dirty, (slot) => this.#code.store(addressOf(slot), this.#local(slot)));
    this.#flushFlags();
    if (!this.#isConditional) this.#dirty = this.#dirtyGroups = 0;
  }

  once(key: string, checks: () => void): void {
    if (this.#checks.includes(key)) return;
    checks();
    if (!this.#isConditional) this.#checks = [...this.#checks, key];
  }

  set(rule: FlagRule, ...values: Int[]): void {
    const code = this.#code;
    const settled = values.map((value) => code.let(value));
    if (this.#isConditional) {
      if (this.#sources.some(Boolean)) throw new Error('flags were set in a conditional without being settled');
      return storeSource(code, { rule, operands: settled }, rule.bank.groups);
    }
    const operands = settled.map((value, i) => {
      if (value.known !== null) return value;
      const key = (rule.bank.slot + i) * 128 + value.bits;
      if (!this.#flagLocals.has(key)) this.#flagLocals.set(key, code.declare(value));
      code.set(this.#flagLocals.get(key)!, value);
      return this.#flagLocals.get(key)!;
    });
    const source = { rule, operands };
    for (const group of rule.bank.groups) {
      this.#sources[group] = source;
      this.#dirtyGroups |= 1 << group;
    }
  }

  settle(): void {
    this.#flushFlags();
    this.#dirtyGroups = 0;
    this.#sources.fill(null);
  }

  get(name: FlagName): Int {
    const source = this.#sources[GROUP_OF[name]];
    return this.#code.let(source ? evaluate(source, name)! : storedFlag(name));
  }

  protected shortcut(comparison: Comparison): Int | undefined {
    const [source] = this.#sources;
    const holds = source && this.#sources.every((other) => other === source) ? evaluate(source, comparison) : undefined;
    return holds && this.#code.let(holds);
  }

  get #isConditional(): boolean {
    return this.#code.depth > this.instructionDepth;
  }

  #local(slot: number): Value {
    return (this.#locals[slot] ??= this.#code.declare(stored(slot)));
  }

  #flushFlags(): void {
    for (let group = 0; group < this.#sources.length; group++) {
      if (!(this.#dirtyGroups & (1 << group))) continue;
      const source = this.#sources[group]!;
      const groups = [group];
      while (this.#sources[group + 1] === source) groups.push(++group);
      storeSource(this.#code, source, groups);
    }
  }
}

function eachSlot(slots: number, visit: (slot: number) => void): void {
  for (let slot = 0; slots !== 0 && slot < SLOTS; slot++) if (slots & (1 << slot)) visit(slot);
}
