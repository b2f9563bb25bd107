/**
 * Decoded code, as generated code sees it. A block is a header record and then a record for each instruction.
 * Every record begins with the table slot of the function that runs it, which is called with the record and the page.
 */
import { PAGE_BYTES } from '../../memory/host-memory.ts';
import { CS } from '../architecture.ts';
import type { Instruction } from '../decode/instruction.ts';
import type { Fields } from '../emit/emitter.ts';
import { BLOCK_TABLE, BLOCK_TABLE_SLOTS, Exit, Mode, Segment, segmentField, State } from '../layout.ts';
import { prefetchCode } from '../mmu/mmu.ts';
import { Access, probeTlb } from '../mmu/tlb.ts';
import { type Code, type Label, parameter } from '../wasm/code.ts';
import { routine } from '../wasm/routine.ts';
import { type Callee, type Int, int, load, Type } from '../wasm/value.ts';

export const RECORD_BYTES = 32;
export const Record = {
  HANDLER: 0,
  OFFSET: 4,
  LENGTH: 6,
  SEGMENT: 7,
  REG: 8,
  RM: 9,
  INDEX: 10,
  SCALE: 11,
  SECOND_IMMEDIATE: 12,
  MODRM: 14,
  DISPLACEMENT: 16,
  IMMEDIATE: 24,
} as const;
/** After HANDLER and OFFSET. HEAT counts down to the block's compilation. */
export const Header = { HOST: 8, HEAT: 12, INSTRUCTIONS: 16 } as const;

/** The slots that are not instructions: a block's header, and any record of a block that was dropped. */
export const Slot = { HEADER: 0, DROPPED: 1, FIRST_FREE: 2 } as const;

export const [RECORD, PAGE] = [parameter(0, 32), parameter(1, 64)];

export function handlerSignature(name: string): Callee {
  return { name, parameters: [Type.I32, Type.I64], result: Type.I32 };
}

export function writeRecord(view: DataView, record: number, slot: number, instruction: Instruction): void {
  view.setUint32(record + Record.HANDLER, slot, true);
  view.setUint16(record + Record.OFFSET, instruction.offset, true);
  view.setUint8(record + Record.LENGTH, instruction.length);
  view.setUint8(record + Record.SEGMENT, instruction.segment);
  view.setUint8(record + Record.REG, instruction.reg);
  view.setUint8(record + Record.RM, instruction.rm);
  view.setUint8(record + Record.INDEX, instruction.index);
  view.setUint8(record + Record.SCALE, instruction.scale);
  view.setUint16(record + Record.SECOND_IMMEDIATE, instruction.secondImmediate, true);
  view.setUint8(record + Record.MODRM, instruction.modrm);
  view.setBigInt64(record + Record.DISPLACEMENT, BigInt(instruction.displacement), true);
  view.setBigInt64(record + Record.IMMEDIATE, BigInt(instruction.immediate), true);
}

const small = (offset: number, bits: 8 | 16 = 8): Int => load(bits, RECORD, offset).to(32);

export const RECORD_FIELDS: Fields = {
  offset: small(Record.OFFSET, 16),
  length: small(Record.LENGTH),
  segment: small(Record.SEGMENT),
  reg: small(Record.REG),
  rm: small(Record.RM),
  index: small(Record.INDEX),
  scale: small(Record.SCALE),
  secondImmediate: small(Record.SECOND_IMMEDIATE, 16),
  modrm: small(Record.MODRM),
  displacement: load(64, RECORD, Record.DISPLACEMENT),
  immediate: load(64, RECORD, Record.IMMEDIATE),
};

const MODE_SHIFT = 12;

/** The table is a cache of headers. One address in two modes gets two slots, so the address alone confirms a hit. */
export function blockTableEntry(host: number, mode: number): number {
  return BLOCK_TABLE + ((host ^ (mode << MODE_SHIFT)) & (BLOCK_TABLE_SLOTS - 1)) * 4;
}

/** After a miss: refills the TLB for the code at RIP, and tries once more. */
const refetch = routine('refetch', [64, 64], 32, (code, rip, linear) => {
  const host = code.let(prefetchCode(linear.low(32), linear.shrU(32).low(32)));
  code.block((missing) => {
    code.branchIf(host.eq(0), missing);
    runBlockAt(code, host, load(32, State.MODE), rip.sub(linear.and(PAGE_BYTES - 1)), missing);
  });
  leaveAt(code, rip, Exit.NO_BLOCK);
});

function runBlockAt(code: Code, host: Int, mode: Int, page: Int, missing: Label): void {
  const header = code.let(
    load(
      32,
      host
        .xor(mode.shl(MODE_SHIFT))
        .and(BLOCK_TABLE_SLOTS - 1)
        .shl(2),
      BLOCK_TABLE,
    ),
  );
  code.branchIf(load(32, header, Header.HOST).ne(host).or(header.eq(0)), missing, 'unlikely');
  runRecord(code, header, page);
}

export function runRecord(code: Code, record: Int, page: Int = PAGE): void {
  code.tailCallSlot(load(32, record, Record.HANDLER), [record, page]);
}

export function leaveAt(code: Code, rip: Int, reason: number): void {
  code.store(State.RIP, rip);
  code.return(int(32, reason));
}

/** Goes on at any address, or returns if its block is not at hand. `mode` and `tlbOffset` are the current ones. */
export function dispatch(code: Code, target: Int, mode: Int, tlbOffset: Int, isFlat: boolean): void {
  const rip = code.let(target);
  const linear = code.variable(rip);
  if (!isFlat)
    code.when(mode.and(Mode.LONG).eq(0), () =>
      code.set(
        linear,
        rip
          .add(load(64, segmentField(CS, Segment.BASE)))
          .low(32)
          .to(64),
      ),
    );
  code.block((missing) => {
    const probe = probeTlb(code, linear, 1, Access.EXECUTE, tlbOffset);
    code.branchIf(probe.misses, missing, 'unlikely');
    runBlockAt(code, code.let(probe.pointer), mode, rip.sub(linear.and(PAGE_BYTES - 1)), missing);
  });
  code.tailCall(refetch(rip, linear));
}
