/** Expressions of the scalar floating-point types (core spec, section 5.4.7). */
import { Int, SIMD, Type, Value } from './value.ts';
import { type FloatBits, Vec } from './vector.ts';

/** For single, then double precision. */
// prettier-ignore
const OPCODES = {
  eq: [0x5b, 0x61], lt: [0x5d, 0x63], abs: [0x8b, 0x99], ceil: [0x8d, 0x9b], floor: [0x8e, 0x9c], trunc: [0x8f, 0x9d],
  nearest: [0x90, 0x9e], sqrt: [0x91, 0x9f], add: [0x92, 0xa0], sub: [0x93, 0xa1], mul: [0x94, 0xa2], div: [0x95, 0xa3],
  toOtherPrecision: [0xbb, 0xb6], fromInt32: [0xb2, 0xb7], fromInt64: [0xb4, 0xb9], toBits: [0xbc, 0xbd],
  toInt32: [0xfc000, 0xfc002], toInt64: [0xfc004, 0xfc006], extract: [SIMD + 31, SIMD + 33], replace: [SIMD + 32, SIMD + 34],
};
export type ScalarOperation = 'abs' | 'ceil' | 'floor' | 'trunc' | 'nearest' | 'sqrt' | 'add' | 'sub' | 'mul' | 'div';

const typeOf = (bits: FloatBits): Type => (bits === 32 ? Type.F32 : Type.F64);
const opcode = (name: keyof typeof OPCODES, bits: FloatBits): number => OPCODES[name][bits >> 6];
const LOWEST_LANE = Uint8Array.of(0);

export class Float extends Value {
  static lowestOf(vector: Vec, bits: FloatBits): Float {
    return new Float(typeOf(bits), opcode('extract', bits), [vector], LOWEST_LANE);
  }

  /** A signed integer, rounded to nearest. */
  static fromInt(value: Int, bits: FloatBits): Float {
    return new Float(typeOf(bits), opcode(value.bits === 64 ? 'fromInt64' : 'fromInt32', bits), [value]);
  }

  get bits(): FloatBits {
    return this.type === Type.F32 ? 32 : 64;
  }

  apply(name: ScalarOperation, other?: Float): Float {
    return this.like(opcode(name, this.bits), other ? [this, other] : [this]);
  }
  compare(name: 'eq' | 'lt', other: Float): Int {
    return new Int(1, opcode(name, this.bits), [this, other]);
  }
  toOtherPrecision(): Float {
    return new Float(typeOf(this.bits === 32 ? 64 : 32), opcode('toOtherPrecision', this.bits), [this]);
  }
  /** Truncates and saturates. */
  toInt(bits: 32 | 64): Int {
    return new Int(bits, opcode(`toInt${bits}`, this.bits), [this]);
  }
  toBits(): Int {
    return new Int(this.bits, opcode('toBits', this.bits), [this]);
  }
  /** The vector, with this as its lowest lane. */
  into(vector: Vec): Vec {
    return new Vec(Type.V128, opcode('replace', this.bits), [vector, this], LOWEST_LANE);
  }
}
