/** A wire from a device to whatever listens. An edge is a rise followed by a fall. */
export interface IrqLine {
  set(level: boolean): void;
}

export const UNWIRED: IrqLine = { set: () => {} };
