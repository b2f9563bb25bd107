import type { VirtualClock } from '../base/clock.ts';
import type { IrqLine } from '../base/irq.ts';
import type { ProcessorBoard, ProcessorPins } from '../base/processor.ts';
import type { AddressSpace } from '../memory/address-space.ts';
import { PAGE_BYTES } from '../memory/host-memory.ts';
import { CS, Flag, Vector } from './architecture.ts';
import { CodeCache } from './cache/code-cache.ts';
import { arithmeticFlags } from './emit/flags.ts';
import { enter, HANDLER_SLOTS, Interpreter, resume } from './interpreter/interpreter.ts';
import { Compiler, REGION_SLOTS } from './jit/compiler.ts';
import { Exit, State } from './layout.ts';
import { Mmu } from './mmu/mmu.ts';
import type { CpuModel } from './models.ts';
import { type CpuState, loadCore, NO_SHADOW, resetCore, saveCore } from './saved-state.ts';
import { CpuRegisters } from './state.ts';
import type { Core } from './system/core.ts';
import { DebugRegisters } from './system/debug.ts';
import { Fault } from './system/fault.ts';
import { raiseException, raiseExternal } from './system/interrupts.ts';
import { Msrs } from './system/msrs.ts';
import { services } from './system/service.ts';
import { Linker } from './wasm/routine.ts';

export interface CpuOptions {
  readonly memory: AddressSpace;
  readonly ports: AddressSpace;
  readonly clock: VirtualClock;
  readonly model: CpuModel;
  /** For tests: never compile, or compile each block before its first run. */
  readonly tier?: 'interpreter' | 'compiler' | 'both';
}

/** The run on which a block is compiled. Counting down from -1 reaches zero only after 2^32 runs. */
const HEAT = { interpreter: -1, compiler: 1, both: 2000 };
/** Instructions between looks at the clock, and what a return to TypeScript counts as. */
const QUANTUM = 50_000;
const EXIT_COST = 100;

/** One x86-64 processor: the loop that joins generated code, services, interrupts and time. */
export class X86Cpu implements ProcessorPins, Core {
  readonly state: CpuRegisters;
  readonly mmu: Mmu;
  readonly code: CodeCache;
  readonly debug: DebugRegisters = new DebugRegisters(this);
  readonly msrs: Msrs = new Msrs(this);
  readonly model: CpuModel;
  readonly ports: AddressSpace;
  readonly clock: VirtualClock;
  board!: ProcessorBoard;
  isHalted = false;
  isNmiBlocked = false;
  isNmiPending = false;

  /** Called when an interrupt arrives while the processor is halted. */
  onWake: () => void = () => {};

  readonly a20: IrqLine = { set: (level) => this.mmu.setA20(level) };
  readonly intr: IrqLine = {
    set: (level) => {
      this.state.setWord(State.INTERRUPT_REQUESTED, Number(level));
      if (level) this.#attend();
    },
  };

  readonly #compiler: Compiler;
  readonly #enter: (record: number, page: bigint) => number;
  readonly #resume: () => number;
  #needsBlock = false;
  #isShutDown = false;
  #isExitRequested = false;

  constructor({ memory, ports, clock, model, tier = 'both' }: CpuOptions) {
    const { host } = memory;
    this.model = model;
    this.ports = ports;
    this.clock = clock;
    const table = new WebAssembly.Table({ element: 'anyfunc', initial: HANDLER_SLOTS + REGION_SLOTS });
    const linker = new Linker(host.wasm, table, {
      resolveAccess: (low: number, high: number, sizeBytes: number, access: number, segment: number) =>
        this.mmu.resolve(low, high, sizeBytes, access, this.state.cpl === 3, segment),
      prefetchCode: (low: number, high: number) => this.mmu.prefetchCode(low, high, this.state.cpl === 3),
      commitAccess: () => this.mmu.commit(),
      readTimeStamp: () => this.msrs.sampleTimeStamp(),
    });
    this.#enter = linker.export(enter);
    this.#resume = linker.export(resume);
    this.state = new CpuRegisters(host.bytes.buffer, linker.export<() => number>(arithmeticFlags));
    this.mmu = new Mmu(this.state, memory);
    this.code = new CodeCache(this, host, new Interpreter(linker), HEAT[tier]);
    this.#compiler = new Compiler(this.code, linker);

    this.mmu.onWatchedAccess = (linear, sizeBytes, access) => this.debug.noteAccess(linear, sizeBytes, access);
    memory.onChange = () => this.mmu.flush(true);
    host.watcher = {
      codeWritten: (offset, lengthBytes) => this.code.codeWritten(offset, lengthBytes),
      watchAdded: () => this.mmu.forbidWatchedWrites(),
    };
    this.reset();
  }

  connect(board: ProcessorBoard): void {
    this.board = board;
  }

  raiseNmi(): void {
    this.isNmiPending = true;
    this.#attend();
  }

  /** Not from within `run`: a device asks for an exit, and the machine resets afterwards. */
  reset(): void {
    resetCore(this);
    this.#isShutDown = false;
  }

  saveState(): CpuState {
    return saveCore(this);
  }

  loadState(saved: CpuState): void {
    loadCore(this, saved);
    this.#isShutDown = false;
  }

  /** There is nothing to do until an interrupt or a reset. */
  get idle(): boolean {
    return this.#isShutDown || (this.isHalted && !this.#hasInterrupt);
  }

  requestExit(): void {
    this.#isExitRequested = true;
    this.state.setWord(State.BUDGET, 0);
  }

  /** Runs, and fires the clock's timers, until the slice of the host's time is over, it is idle, or an exit is requested. */
  run(sliceNs: number): void {
    const endMs = performance.now() + sliceNs / 1e6;
    this.#isExitRequested = false;
    do {
      this.clock.runDueTimers();
      for (let budget = QUANTUM; budget > 0 || this.debug.hasTrap;) {
        if (!this.debug.hasTrap && (this.idle || this.#isExitRequested)) return;
        try {
          budget = this.#advance(budget);
        } catch (error) {
          if (!(error instanceof Fault)) throw error;
          this.#survive(raiseException(this, error.vector, error.errorCode));
        }
        budget -= EXIT_COST;
      }
    } while (performance.now() < endMs);
  }

  get #hasInterrupt(): boolean {
    const { state } = this;
    return (
      (this.isNmiPending && !this.isNmiBlocked) ||
      (state.word(State.INTERRUPT_REQUESTED) !== 0 && (state.systemFlags & Flag.IF) !== 0)
    );
  }

  #attend(): void {
    this.state.setWord(State.BUDGET, 0);
    if (this.isHalted) this.onWake();
  }

  #survive(wasDelivered: boolean): void {
    this.isHalted = false;
    if (wasDelivered) return;
    this.#isShutDown = true;
    this.board.shutdown();
  }

  /** Takes one event, or enters generated code once. Returns what is left of the budget. */
  #advance(budget: number): number {
    const { state, debug } = this;
    if (debug.hasTrap) throw debug.takeTrap();
    const hasInterrupt = this.#hasInterrupt;
    if (hasInterrupt && state.quad(State.SHADOWED_RIP) !== state.rip) {
      this.#takeInterrupt();
      return budget;
    }

    let exit: number;
    if (hasInterrupt || debug.needsStepping) {
      state.setQuad(State.SHADOWED_RIP, NO_SHADOW);
      debug.beginInstruction(state.linear(CS, state.rip));
      state.systemFlags &= ~Flag.RF;
      exit = this.#step();
    } else {
      state.systemFlags &= ~Flag.RF;
      const isInMemory = !this.#needsBlock || this.code.current() !== null;
      state.setWord(State.BUDGET, budget);
      exit = isInMemory ? this.#resume() : this.#step();
      budget = state.word(State.BUDGET) | 0;
    }
    this.#needsBlock = exit === Exit.NO_BLOCK;

    if (exit === Exit.FAULT)
      this.#survive(raiseException(this, state.word(State.FAULT_VECTOR), state.word(State.FAULT_CODE)));
    else if (exit === Exit.HOT) this.#compiler.compile(this.code.current()!);
    else if (exit >= Exit.SERVICE) this.#serve(exit - Exit.SERVICE);
    return budget;
  }

  /** Runs one instruction, decoded afresh. */
  #step(): number {
    const { state } = this;
    const record = this.code.single();
    state.setWord(State.BUDGET, 0);
    return this.#enter(record, state.rip - (state.linear(CS, state.rip) % BigInt(PAGE_BYTES)));
  }

  #takeInterrupt(): void {
    let vector: number = Vector.NMI;
    if (this.isNmiPending && !this.isNmiBlocked) [this.isNmiPending, this.isNmiBlocked] = [false, true];
    else vector = this.board.acknowledgeInterrupt();
    if (vector >= 0) this.#survive(raiseExternal(this, vector));
  }

  #serve(id: number): void {
    const { state } = this;
    const { rip } = state;
    state.rip = rip + BigInt(state.word(State.SERVICE_LENGTH));
    try {
      services[id].run(this);
    } catch (error) {
      if (error instanceof Fault && !error.isInNewTask) state.rip = rip;
      throw error;
    }
    // After a load of SS, the trap waits for the next instruction, which raises its own.
    if (this.debug.hasTrap && state.quad(State.SHADOWED_RIP) === state.rip) this.debug.cancelTrap();
  }
}
