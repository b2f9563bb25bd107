/** The interpreter: a function for each instruction form, generated when the form is first met. Each tail-calls the next. */
import {
  dispatch,
  handlerSignature,
  Header,
  leaveAt,
  PAGE,
  RECORD,
  RECORD_BYTES,
  RECORD_FIELDS,
  runRecord,
  Slot,
} from '../cache/records.ts';
import { type Form, formKey, type OperandBits } from '../decode/instruction.ts';
import { Emitter, type Location } from '../emit/emitter.ts';
import { StoredFlags } from '../emit/flags.ts';
import { Exit, Mode, State } from '../layout.ts';
import { commitAccess, resolveAccess } from '../mmu/mmu.ts';
import { type Access, probeTlb } from '../mmu/tlb.ts';
import type { Code } from '../wasm/code.ts';
import { ModuleBuilder } from '../wasm/module.ts';
import { type Linker, routine } from '../wasm/routine.ts';
import { type Int, load, select, type Value } from '../wasm/value.ts';
import { loadVec } from '../wasm/vector.ts';

/** The table's slots below this are the interpreter's. */
export const HANDLER_SLOTS = 1 << 16;

const [currentMode, currentTlb] = [load(32, State.MODE), load(32, State.TLB_OFFSET)];

/** Starts generated code at a record. */
export const enter = routine('enter', [32, 64], 32, (code, record, page) => runRecord(code, record, page));

/** Starts generated code at RIP, if its block is at hand. */
export const resume = routine('resume', [], 32, (code) =>
  dispatch(code, load(64, State.RIP), currentMode, currentTlb, false),
);

class HandlerEmitter extends Emitter {
  readonly flags = new StoredFlags(this.code);
  protected readonly tlbOffset = currentTlb;

  register(offset: Int, bits: OperandBits): Location {
    return {
      get: () => this.code.let(load(bits, offset)),
      set: (value) => this.code.store(offset, bits === 32 ? value.to(64) : value),
    };
  }

  xmm(number: Int): Value {
    return this.code.let(loadVec(128, number.shl(4), State.XMM));
  }

  setXmm(number: Int, value: Value): void {
    this.code.store(number.shl(4), value, State.XMM);
  }

  rarely(condition: Int, slow: () => void): void {
    this.code.seldom(condition, slow);
  }

  finish(): void {
    if (this.form.definition.flow === 'next') return runRecord(this.code, RECORD.add(RECORD_BYTES));
    const target =
      this.target?.to(64) ?? (this.taken ? select(this.taken, this.relativeTarget, this.nextRip) : this.nextRip);
    dispatch(this.code, target, currentMode, currentTlb, (this.form.mode & Mode.FLAT) !== 0);
  }

  once(_key: string, checks: () => void): void {
    checks();
  }

  commit(pointer: Int): void {
    this.code.seldom(pointer.eq(State.BOUNCE), () => this.code.run(commitAccess()));
  }

  protected translate(linear: Int, sizeBytes: number, access: Access, segment: Int): Int {
    const { code } = this;
    const probe = probeTlb(code, linear, sizeBytes, access, currentTlb);
    const pointer = code.variable(probe.pointer);
    code.seldom(probe.misses, () => {
      code.set(pointer, resolveAccess(linear.low(32), linear.shrU(32).low(32), sizeBytes, access, segment));
      code.when(pointer.eq(0), () => this.exit(Exit.FAULT));
    });
    return pointer;
  }

  protected flush(): void {}
}

const recordRip = PAGE.add(RECORD_FIELDS.offset.to(64));

function writeHeader(code: Code): void {
  const [budget, heat] = [load(32, State.BUDGET), load(32, RECORD, Header.HEAT)];
  code.seldom(budget.leS(0), () => leaveAt(code, recordRip, Exit.BUDGET));
  code.store(RECORD, heat.sub(1), Header.HEAT);
  code.seldom(heat.eq(0), () => leaveAt(code, recordRip, Exit.HOT));
  code.store(State.BUDGET, budget.sub(load(32, RECORD, Header.INSTRUCTIONS)));
  runRecord(code, RECORD.add(RECORD_BYTES));
}

export class Interpreter {
  readonly #linker: Linker;
  readonly #slots = new Map<number, number>();

  constructor(linker: Linker) {
    this.#linker = linker;
    const builder = new ModuleBuilder();
    builder.define(handlerSignature('(header)'), writeHeader, Slot.HEADER);
    builder.define(handlerSignature('(dropped)'), (code) => leaveAt(code, recordRip, Exit.NO_BLOCK), Slot.DROPPED);
    linker.instantiate(new WebAssembly.Module(builder.encode()));
  }

  /** Whether a further block might not find slots for its forms. */
  get isFull(): boolean {
    return this.#slots.size > HANDLER_SLOTS - 1024;
  }

  /** Lets the slots be used again. No record may still refer to one. */
  forget(): void {
    this.#slots.clear();
  }

  slotsFor(forms: readonly Form[]): number[] {
    let builder = null as ModuleBuilder | null;
    const slots = forms.map((form) => {
      const key = formKey(form);
      if (!this.#slots.has(key)) {
        const slot = Slot.FIRST_FREE + this.#slots.size;
        const write = (code: Code): void => {
          const emitter = new HandlerEmitter(code, form, RECORD_FIELDS, PAGE);
          form.definition.semantics(emitter);
          emitter.finish();
        };
        (builder ??= new ModuleBuilder()).define(handlerSignature(form.definition.name), write, slot);
        this.#slots.set(key, slot);
      }
      return this.#slots.get(key)!;
    });
    if (builder) this.#linker.instantiate(new WebAssembly.Module(builder.encode()));
    return slots;
  }
}
