/** Expressions of the 128-bit vector type (core spec, section 5.4.8). */
import { Int, int, memoryArgument, type Pointer, SIMD, Type, Value } from './value.ts';

export type LaneBits = 8 | 16 | 32 | 64;
export type FloatBits = 32 | 64;

const VECTOR_BYTES = 16;
const [CONST, SHUFFLE, SWIZZLE, NOT, AND, AND_NOT, OR, XOR, BITSELECT, ANY_TRUE] = [
  12, 13, 14, 77, 78, 79, 80, 81, 82, 83,
];
const [ALL_TRUE, BITMASK] = [3, 4];
const LOADS = { 32: 92, 64: 93, 128: 0 };
const SPLATS = { 8: 15, 16: 16, 32: 17, 64: 18 };
/** The opcode that replaces a lane is the next one. */
const EXTRACTS = { 8: 22, 16: 25, 32: 27, 64: 29 };
const COMPARISONS = {
  eq: { 8: 35, 16: 45, 32: 55, 64: 214 },
  gtS: { 8: 39, 16: 49, 32: 59, 64: 217 },
};

/** Each lane width has a run of opcodes in this order. Not every operation exists for every width. */
const INTEGER_RUNS = { 8: 96, 16: 128, 32: 160, 64: 192 };
// prettier-ignore
const INTEGER_OPERATIONS = {
  abs: 0, neg: 1, mulRounded: 2, narrowS: 5, narrowU: 6, extendLowS: 7, extendLowU: 9, shl: 11, shrS: 12, shrU: 13,
  add: 14, addSatS: 15, addSatU: 16, sub: 17, subSatS: 18, subSatU: 19, mul: 21, minS: 22, minU: 23, maxS: 24, maxU: 25,
  dot: 26, average: 27, mulLowS: 28, mulHighS: 29, mulLowU: 30, mulHighU: 31,
};
export type IntegerOperation = keyof typeof INTEGER_OPERATIONS;

/** For single, then double precision. A conversion is listed under the precision that it starts from or makes. */
// prettier-ignore
const FLOAT_OPERATIONS = {
  eq: [65, 71], ne: [66, 72], lt: [67, 73], le: [69, 75],
  ceil: [103, 116], floor: [104, 117], trunc: [105, 122], nearest: [106, 148],
  abs: [224, 236], sqrt: [227, 239], add: [228, 240], sub: [229, 241], mul: [230, 242], div: [231, 243],
  toInt32: [248, 252], fromInt32: [250, 254], toOtherPrecision: [95, 94],
};
export type FloatOperation = keyof typeof FLOAT_OPERATIONS;

export class Vec extends Value {
  not(): Vec {
    return operation(NOT, [this]);
  }
  and(other: Vec): Vec {
    return operation(AND, [this, other]);
  }
  /** This and not the other. */
  without(other: Vec): Vec {
    return operation(AND_NOT, [this, other]);
  }
  or(other: Vec): Vec {
    return operation(OR, [this, other]);
  }
  xor(other: Vec): Vec {
    return operation(XOR, [this, other]);
  }
  /** Takes each bit from one side or the other, by this mask. */
  choose(whenSet: Vec, whenClear: Vec): Vec {
    return operation(BITSELECT, [whenSet, whenClear, this]);
  }

  /** The width is that of the result's lanes. */
  integer(name: IntegerOperation, bits: LaneBits, other?: Vec | Int): Vec {
    return operation(INTEGER_RUNS[bits] + INTEGER_OPERATIONS[name], other ? [this, other] : [this]);
  }
  compare(name: keyof typeof COMPARISONS, bits: LaneBits, other: Vec): Vec {
    return operation(COMPARISONS[name][bits], [this, other]);
  }
  float(name: FloatOperation, bits: FloatBits, other?: Vec): Vec {
    return operation(FLOAT_OPERATIONS[name][bits >> 6], other ? [this, other] : [this]);
  }

  any(): Int {
    return new Int(1, SIMD + ANY_TRUE, [this]);
  }
  all(bits: LaneBits): Int {
    return new Int(1, SIMD + INTEGER_RUNS[bits] + ALL_TRUE, [this]);
  }
  /** The top bit of each lane. */
  signs(bits: LaneBits): Int {
    return new Int(32, SIMD + INTEGER_RUNS[bits] + BITMASK, [this]);
  }

  lane(bits: LaneBits, index: number): Int {
    return new Int(bits, SIMD + EXTRACTS[bits], [this], Uint8Array.of(index));
  }
  withLane(index: number, value: Int): Vec {
    return operation(EXTRACTS[value.bits as LaneBits] + 1, [this, value], Uint8Array.of(index));
  }
  /** The other vector's lanes are numbered on from this one's. */
  shuffle(bits: LaneBits, other: Vec, source: (lane: number) => number): Vec {
    const size = bits / 8;
    const bytes = new Uint8Array(VECTOR_BYTES).map((_, i) => source(Math.floor(i / size)) * size + (i % size));
    return operation(SHUFFLE, [this, other], bytes);
  }
  /** Bytes by index. An index beyond 15 gives zero. */
  swizzle(indices: Vec): Vec {
    return operation(SWIZZLE, [this, indices]);
  }
}

function operation(number: number, operands: readonly Value[], immediate: Uint8Array | null = null): Vec {
  return new Vec(Type.V128, SIMD + number, operands, immediate);
}

export function asVec({ opcode, operands, immediate, settled }: Value): Vec {
  const vector = new Vec(Type.V128, opcode, operands, immediate);
  vector.settled = settled;
  return vector;
}

export function constant(bits: LaneBits, value: number | bigint | ((lane: number) => number | bigint)): Vec {
  const bytes = new Uint8Array(VECTOR_BYTES);
  const size = bits / 8;
  for (let lane = 0; lane < VECTOR_BYTES / size; lane++) {
    let rest = BigInt(typeof value === 'function' ? value(lane) : value);
    for (let i = 0; i < size; i++, rest >>= 8n) bytes[lane * size + i] = Number(rest & 0xffn);
  }
  const vector = operation(CONST, [], bytes);
  vector.settled = true;
  return vector;
}

export const ZEROS = constant(64, 0);

export function splat(value: Int): Vec {
  return operation(SPLATS[value.bits as LaneBits], [value]);
}

/** Fills the rest of the vector with zeros. */
export function loadVec(bits: keyof typeof LOADS, pointer: Pointer, offset: number = 0): Vec {
  const [base, displacement] = memoryArgument(pointer, offset);
  return new Vec(Type.V128, SIMD + LOADS[bits], [base], displacement);
}

export function shiftLanes(vector: Vec, name: 'shl' | 'shrS' | 'shrU', bits: LaneBits, count: number): Vec {
  return vector.integer(name, bits, int(32, count));
}
