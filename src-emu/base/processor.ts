import type { IrqLine } from './irq.ts';

/** The processor as the board sees it. */
export interface ProcessorPins {
  /** High while the interrupt controller has a vector to hand over. */
  readonly intr: IrqLine;
  /** Low masks bit 20 of every physical address. */
  readonly a20: IrqLine;
  raiseNmi(): void;
  /** The board plugs itself in here before the first instruction runs. */
  connect(board: ProcessorBoard): void;
}

/** The board as the processor sees it. */
export interface ProcessorBoard {
  /** The interrupt-acknowledge cycle: the vector, or -1 if the request has gone away. */
  acknowledgeInterrupt(): number;
  /** IA32_APIC_BASE. A write that returns false gives the guest #GP. */
  readApicBase(): number;
  writeApicBase(value: number): boolean;
  /** CR8: bits 7 to 4 of the local APIC's task priority. */
  readTaskPriority(): number;
  writeTaskPriority(priority: number): void;
  /** A triple fault. The processor stays stopped until it is reset. */
  shutdown(): void;
  /** FERR#, which a PC wires to IRQ 13. */
  readonly fpuError: IrqLine;
}
