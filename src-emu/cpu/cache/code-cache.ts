import { type HostMemory, PAGE_BYTES, PAGE_SHIFT, Watch } from '../../memory/host-memory.ts';
import { CS, MAX_INSTRUCTION_BYTES } from '../architecture.ts';
import { Decoder } from '../decode/decoder.ts';
import { Instruction } from '../decode/instruction.ts';
import type { Interpreter } from '../interpreter/interpreter.ts';
import { CHECK_NEXT_PAGE, CONTINUE } from '../isa/pseudo.ts';
import { BLOCK_TABLE, BLOCK_TABLE_SLOTS, MODE_COUNT, RECORDS, RECORDS_END, State } from '../layout.ts';
import { Access } from '../mmu/tlb.ts';
import type { Core } from '../system/core.ts';
import { blockTableEntry, Header, Record, RECORD_BYTES, Slot, writeRecord } from './records.ts';

/** Straight-line code within one page, or one instruction that runs into the next. */
export interface Block {
  readonly header: number;
  readonly host: number;
  readonly mode: number;
  readonly records: number;
  /** Where its bytes end in its own page, and the host page in which they go on, if they do. */
  readonly hostEnd: number;
  readonly nextPage: number | null;
  /** The blocks whose compiled code includes this one. */
  readonly users: Block[];
  isCompiled: boolean;
  isDropped: boolean;
}

const MAX_BLOCK_INSTRUCTIONS = 64;
/** The first records are for an instruction that is run once and not kept. */
const FIRST_BLOCK = RECORDS + 2 * RECORD_BYTES;
const LAST_BLOCK = RECORDS_END - (MAX_BLOCK_INSTRUCTIONS + 3) * RECORD_BYTES;

/** Decoded code, keyed by where its bytes lie in the host memory, and dropped when they are written. */
export class CodeCache {
  /** Goes up whenever everything is dropped. */
  generation = 0;

  readonly #core: Core;
  readonly #host: HostMemory;
  readonly #interpreter: Interpreter;
  readonly #decoder: Decoder;
  readonly #heat: number;
  /** By mode, then by place. The keys are kept within 32 signed bits, where a Map is fastest. */
  readonly #blocks = Array.from({ length: MODE_COUNT }, () => new Map<number, Block>());
  readonly #pages = new Map<number, Block[]>();
  #nextRecord = FIRST_BLOCK;

  /** A block becomes hot on its run number `heat`. */
  constructor(core: Core, host: HostMemory, interpreter: Interpreter, heat: number) {
    this.#core = core;
    this.#host = host;
    this.#interpreter = interpreter;
    this.#decoder = new Decoder(core.model.features);
    this.#heat = heat;
  }

  find(host: number, mode: number): Block | undefined {
    return this.#blocks[mode].get(host | 0);
  }

  /** The block at RIP, or null if the code there is not in plain memory. Throws if it cannot be fetched. */
  current(): Block | null {
    const host = this.#fetch(0);
    if (host === State.BOUNCE) return null;
    const { mode } = this.#core.state;
    const block = this.find(host, mode) ?? this.#build(host, mode);
    if (block) this.#host.view.setUint32(blockTableEntry(host, mode), block.header, true);
    return block;
  }

  /** Decodes the one instruction at RIP, and returns its record. */
  single(): number {
    if (this.#interpreter.isFull) this.clear();
    const instruction = this.#fetchInstruction();
    this.#write(RECORDS, [instruction, continuation(instruction)]);
    return RECORDS;
  }

  /** The block's instructions, one for each record after its header. */
  decode({ host, mode, nextPage }: Pick<Block, 'host' | 'mode' | 'nextPage'>): Instruction[] {
    const { bytes } = this.#host;
    const instructions: Instruction[] = [];
    let offset = host % PAGE_BYTES;
    const page = host - offset;
    if (nextPage !== null) {
      const joined = Uint8Array.of(
        ...bytes.subarray(host, page + PAGE_BYTES),
        ...bytes.subarray(nextPage, nextPage + MAX_INSTRUCTION_BYTES),
      );
      instructions.push(
        Object.assign(new Instruction(CHECK_NEXT_PAGE, mode, offset), { immediate: nextPage }),
        this.#decoder.decode(joined, 0, offset, mode),
      );
    }
    for (let left = nextPage === null ? MAX_BLOCK_INSTRUCTIONS : 0; left > 0; left--) {
      const instruction = this.#decoder.decode(bytes, page + offset, offset, mode);
      offset += instruction.length;
      if (offset > PAGE_BYTES) break;
      instructions.push(instruction);
      const { flow, endsBlock } = instruction.definition;
      if (flow !== 'next' || endsBlock === 'now') break;
      if (endsBlock === 'afterNext') left = Math.min(left, 2);
    }
    const last = instructions.at(-1);
    return last?.definition.flow === 'next' ? [...instructions, continuation(last)] : instructions;
  }

  /** The block at RIP runs into a page that the TLB does not confirm: fetches that, and drops the block if it has moved. */
  recheckNextPage(): void {
    const block = this.current();
    if (block && block.nextPage !== this.#fetch(block.hostEnd - block.host)) this.#drop(block);
  }

  /** Makes the block run through a slot, and become hot again after as many runs as at first. */
  setHandler(block: Block, slot: number): void {
    block.isCompiled = slot !== Slot.HEADER;
    this.#host.view.setUint32(block.header + Record.HANDLER, slot, true);
    this.#host.view.setInt32(block.header + Header.HEAT, this.#heat, true);
  }

  codeWritten(offset: number, lengthBytes: number): void {
    const [page, end] = [offset >>> PAGE_SHIFT, offset + lengthBytes];
    const blocks = this.#pages.get(page) ?? [];
    const isHit = ({ host, hostEnd, nextPage }: Block): boolean =>
      (offset < hostEnd && host < end) ||
      (nextPage !== null && offset < nextPage + MAX_INSTRUCTION_BYTES && nextPage < end);
    if (!blocks.some(isHit)) return;
    for (const block of blocks) if (isHit(block)) this.#drop(block);
    const kept = blocks.filter((block) => !block.isDropped);
    this.#pages.set(page, kept);
    if (kept.length === 0) this.#host.watch[page] &= ~Watch.CODE;
  }

  /** No generated code may be running. */
  clear(): void {
    for (const page of this.#pages.keys()) this.#host.watch[page] &= ~Watch.CODE;
    this.#pages.clear();
    for (const blocks of this.#blocks) blocks.clear();
    this.#host.bytes.fill(0, BLOCK_TABLE, BLOCK_TABLE + BLOCK_TABLE_SLOTS * 4);
    this.#nextRecord = FIRST_BLOCK;
    if (this.#interpreter.isFull) this.#interpreter.forget();
    this.generation++;
  }

  #fetch(distance: number): number {
    const { state, mmu } = this.#core;
    return mmu.access(state.linear(CS, state.rip + BigInt(distance)), 1, Access.EXECUTE, state.cpl === 3);
  }

  /** A byte at a time, so that nothing past the instruction's end is touched. */
  #fetchInstruction(): Instruction {
    const { state } = this.#core;
    const offset = Number(state.linear(CS, state.rip) % BigInt(PAGE_BYTES));
    const bytes = new Uint8Array(MAX_INSTRUCTION_BYTES);
    for (let count = 1; ; count++) {
      bytes[count - 1] = this.#host.bytes[this.#fetch(count - 1)];
      const instruction = this.#decoder.decode(bytes, 0, offset, state.mode);
      if (instruction.length <= count) return instruction;
    }
  }

  #build(host: number, mode: number): Block | null {
    if (this.#nextRecord > LAST_BLOCK || this.#interpreter.isFull) this.clear();
    const offset = host % PAGE_BYTES;
    let nextPage: number | null = null;
    let instructions = this.decode({ host, mode, nextPage });
    if (instructions.length === 0) {
      nextPage = this.#fetch(PAGE_BYTES - offset);
      if (nextPage === State.BOUNCE) return null;
      instructions = this.decode({ host, mode, nextPage });
    }
    const last = instructions.at(-1)!;
    const hostEnd = host - offset + Math.min(PAGE_BYTES, last.offset + last.length);
    const header = this.#nextRecord;
    const block: Block = {
      header,
      host,
      mode,
      records: instructions.length + 1,
      hostEnd,
      nextPage,
      users: [],
      isCompiled: false,
      isDropped: false,
    };
    this.#nextRecord += block.records * RECORD_BYTES;

    const { view } = this.#host;
    view.setUint16(header + Record.OFFSET, offset, true);
    view.setUint32(header + Header.HOST, host, true);
    view.setUint32(header + Header.INSTRUCTIONS, instructions.length, true);
    this.setHandler(block, Slot.HEADER);
    this.#write(header + RECORD_BYTES, instructions);
    this.#blocks[mode].set(host | 0, block);
    this.#watch(host, block);
    if (nextPage !== null) this.#watch(nextPage, block);
    return block;
  }

  #write(first: number, instructions: readonly Instruction[]): void {
    const slots = this.#interpreter.slotsFor(instructions);
    instructions.forEach((instruction, i) =>
      writeRecord(this.#host.view, first + i * RECORD_BYTES, slots[i], instruction),
    );
  }

  #watch(host: number, block: Block): void {
    const page = host >>> PAGE_SHIFT;
    if (!this.#pages.has(page)) this.#pages.set(page, []);
    this.#pages.get(page)!.push(block);
    if (this.#host.watch[page] & Watch.CODE) return;
    this.#host.watch[page] |= Watch.CODE;
    this.#core.mmu.forbidWatchedWrites();
  }

  /** The instruction that is running finishes; the record after it, or any other way in, then looks its address up anew. */
  #drop(block: Block): void {
    if (block.isDropped) return;
    block.isDropped = true;
    this.#blocks[block.mode].delete(block.host | 0);
    this.#host.view.setUint32(blockTableEntry(block.host, block.mode), 0, true);
    for (const user of block.users) if (!user.isDropped) this.setHandler(user, Slot.HEADER);
    for (let i = 0; i < block.records; i++)
      this.#host.view.setUint32(block.header + i * RECORD_BYTES, Slot.DROPPED, true);
  }
}

function continuation({ mode, offset, length }: Instruction): Instruction {
  return new Instruction(CONTINUE, mode, offset + length);
}
