import { PAGE } from '../cache/records.ts';
import type { Instruction, OperandBits } from '../decode/instruction.ts';
import { Emitter, type Fields, type Location } from '../emit/emitter.ts';
import { Mode, TLB_BYTES } from '../layout.ts';
import { type Access, probeTlb } from '../mmu/tlb.ts';
import type { Code, Label } from '../wasm/code.ts';
import { type Int, int, type Value } from '../wasm/value.ts';
import { type CachedState, FIRST_XMM } from './cached-state.ts';

export function tlbOffsetFor(mode: number): Int {
  return int(32, mode & Mode.USER ? TLB_BYTES : 0);
}

function constantFields(from: Instruction): Fields {
  return {
    offset: int(32, from.offset),
    length: int(32, from.length),
    modrm: int(32, from.modrm),
    reg: int(32, from.reg),
    rm: int(32, from.rm),
    index: int(32, from.index),
    scale: int(32, from.scale),
    segment: int(32, from.segment),
    secondImmediate: int(32, from.secondImmediate),
    displacement: int(64, from.displacement),
    immediate: int(64, from.immediate),
  };
}

/** Compiles one instruction. It has no slow paths: for those it branches out, carrying its record to the interpreter. */
export class InstructionEmitter extends Emitter {
  readonly flags: CachedState;
  protected readonly tlbOffset = tlbOffsetFor(this.form.mode);
  readonly #record: number;
  readonly #toInterpreter: Label;

  constructor(code: Code, instruction: Instruction, record: number, cached: CachedState, toInterpreter: Label) {
    super(code, instruction, constantFields(instruction), PAGE);
    this.flags = cached;
    this.#record = record;
    this.#toInterpreter = toInterpreter;
  }

  register(offset: Int, bits: OperandBits): Location {
    const [slot, shift] = [offset.known! >> 3, (offset.known! & 1) * 8];
    const whole = (): Int => this.flags.read(slot) as Int;
    return {
      get: () => this.code.let(whole().shrU(shift).low(bits)),
      set: (value) =>
        this.flags.write(
          slot,
          bits >= 32
            ? value.to(64)
            : whole()
                .and(~(((1 << bits) - 1) << shift))
                .or(value.to(64).shl(shift)),
        ),
    };
  }

  xmm(number: Int): Value {
    return this.code.let(this.flags.read(FIRST_XMM + number.known!));
  }

  setXmm(number: Int, value: Value): void {
    this.flags.write(FIRST_XMM + number.known!, value);
  }

  rarely(condition: Int): void {
    this.flush();
    this.code.branchIf(condition, this.#toInterpreter, 'unlikely', int(32, this.#record));
  }

  finish(): void {
    throw new Error('finish belongs within rarely');
  }

  once(key: string, checks: () => void): void {
    this.flags.once(key, checks);
  }

  commit(): void {}

  protected translate(linear: Int, sizeBytes: number, access: Access): Int {
    const { misses, pointer } = probeTlb(this.code, linear, sizeBytes, access, this.tlbOffset);
    this.rarely(misses);
    return this.code.let(pointer);
  }

  protected flush(): void {
    this.flags.flush();
  }
}
