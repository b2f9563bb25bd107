/**
 * Turns a region into one function. Its control flow is nested along the dominator tree: a loop for each loop header,
 * and a block to branch out of for each place where paths meet.
 */
import type { Block, CodeCache } from '../cache/code-cache.ts';
import { dispatch, handlerSignature, leaveAt, PAGE, RECORD_BYTES, runRecord } from '../cache/records.ts';
import { HANDLER_SLOTS } from '../interpreter/interpreter.ts';
import { Exit, Mode, NO_REGISTER, State } from '../layout.ts';
import type { Code, Label } from '../wasm/code.ts';
import { ModuleBuilder } from '../wasm/module.ts';
import type { Linker } from '../wasm/routine.ts';
import { type Int, int, load } from '../wasm/value.ts';
import { CachedState, commonKnowledge, type Knowledge, NO_KNOWLEDGE } from './cached-state.ts';
import { InstructionEmitter, tlbOffsetFor } from './instruction-emitter.ts';
import { formRegion, type Node } from './region.ts';

/** How many regions are kept. When they run out, all code is dropped and found again. */
export const REGION_SLOTS = 1 << 13;

const budget = load(32, State.BUDGET);

export class Compiler {
  readonly #cache: CodeCache;
  readonly #linker: Linker;
  #used = 0;
  #generation = 0;

  constructor(cache: CodeCache, linker: Linker) {
    this.#cache = cache;
    this.#linker = linker;
  }

  compile(entry: Block): void {
    const cache = this.#cache;
    if (this.#generation !== cache.generation) [this.#generation, this.#used] = [cache.generation, 0];
    if (this.#used === REGION_SLOTS) return cache.clear();
    const nodes = formRegion(cache, entry);
    const slot = HANDLER_SLOTS + this.#used++;
    const builder = new ModuleBuilder();
    builder.define(
      handlerSignature(`region ${entry.host.toString(16)}`),
      (code) => new RegionWriter(code, nodes).write(),
      slot,
    );
    this.#linker.instantiate(new WebAssembly.Module(builder.encode()));
    for (const { block } of nodes) if (!block.users.includes(entry)) block.users.push(entry);
    cache.setHandler(entry, slot);
  }
}

class RegionWriter {
  readonly #code: Code;
  readonly #nodes: readonly Node[];
  readonly #cached: CachedState;
  /** For a loop, the slots that each turn must leave cached. For a meeting of paths, what holds on all so far. */
  readonly #loops = new Map<Node, { label: Label; cached: number }>();
  readonly #meetings = new Map<Node, { label: Label; knowledge: Knowledge | null }>();
  #toInterpreter!: Label;
  #toDispatch!: Label;

  constructor(code: Code, nodes: readonly Node[]) {
    this.#code = code;
    this.#nodes = nodes;
    this.#cached = new CachedState(code);
    this.#cached.knowledge = NO_KNOWLEDGE;
  }

  write(): void {
    const code = this.#code;
    const { mode } = this.#nodes[0].block;
    const [record, rip] = [code.declare(int(32, 0)), code.declare(int(64, 0))];
    code.blockInto(record, (toInterpreter) => {
      this.#toInterpreter = toInterpreter;
      code.blockInto(rip, (toDispatch) => {
        this.#toDispatch = toDispatch;
        this.#tree(this.#nodes[0]);
      });
      dispatch(code, rip, int(32, mode), tlbOffsetFor(mode), (mode & Mode.FLAT) !== 0);
    });
    runRecord(code, record);
  }

  #tree(node: Node): void {
    const meetings = this.#nodes.filter(({ dominator, forwardEdges }) => dominator === node && forwardEdges > 1);
    if (!node.isLoopHeader) return this.#within(node, meetings);
    const cached = this.#cached;
    cached.cache(registersNamedBy(node));
    cached.knowledge = { ...cached.knowledge, sources: NO_KNOWLEDGE.sources };
    this.#code.loop((label) => {
      this.#loops.set(node, { label, cached: cached.knowledge.cached });
      this.#within(node, meetings);
    });
  }

  #within(node: Node, meetings: Node[]): void {
    const last = meetings.pop();
    if (!last) return this.#body(node);
    this.#code.block((label) => {
      this.#meetings.set(last, { label, knowledge: null });
      this.#within(node, meetings);
    });
    this.#cached.knowledge = this.#meetings.get(last)!.knowledge ?? NO_KNOWLEDGE;
    this.#tree(last);
  }

  #body(node: Node): void {
    const [code, cached] = [this.#code, this.#cached];
    const { instructions, block } = node;
    // Every cycle passes through the entry or a loop header, so only those count.
    if (node.isLoopHeader || node.order === 0) {
      code.seldom(budget.leS(0), () => leaveAt(code, PAGE.add(instructions[0].offset), Exit.BUDGET));
      code.store(State.BUDGET, budget.sub(instructions.length));
    }
    cached.instructionDepth = code.depth;
    const emitters = instructions.map(
      (instruction, i) =>
        new InstructionEmitter(code, instruction, block.header + (i + 1) * RECORD_BYTES, cached, this.#toInterpreter),
    );
    const x = emitters.pop()!;
    for (const emitter of emitters) code.scope(() => emitter.form.definition.semantics(emitter));

    let taken: Int | null = null;
    code.scope(() => {
      x.form.definition.semantics(x);
      taken = x.taken && code.let(x.taken);
      cached.flush();
      if (x.target) code.branch(this.#toDispatch, x.target.to(64));
    });
    if (x.target) return;
    const { knowledge } = cached;
    const follow = (): void => this.#edge(node, node.following, x.nextRip, knowledge);
    if (taken) code.when(taken, () => this.#edge(node, node.taken, x.relativeTarget, knowledge), follow);
    else follow();
  }

  #edge(from: Node, to: Node | null, rip: Int, knowledge: Knowledge): void {
    const [code, cached] = [this.#code, this.#cached];
    cached.knowledge = knowledge;
    if (!to) return code.branch(this.#toDispatch, rip);
    if (to.order <= from.order) {
      const loop = this.#loops.get(to)!;
      cached.cache(loop.cached);
      return code.branch(loop.label);
    }
    const meeting = this.#meetings.get(to);
    if (!meeting) return this.#tree(to);
    meeting.knowledge = commonKnowledge(meeting.knowledge ?? knowledge, knowledge);
    code.branch(meeting.label);
  }
}

/** A guess at the general registers that a loop uses. A wrong one costs only time. */
function registersNamedBy({ instructions }: Node): number {
  const offsets = instructions
    .flatMap(({ reg, rm, index }) => [reg, rm, index])
    .filter((offset) => offset < NO_REGISTER);
  return offsets.reduce((slots, offset) => slots | (1 << (offset >> 3)), 0);
}
