import type { Core } from './core.ts';

/** The part of an instruction that is plain TypeScript: what is seldom run and has many cases. */
export interface Service {
  readonly id: number;
  /** RIP already points past the instruction, and is put back if this throws a Fault. Arguments are in `core.state`. */
  readonly run: (core: Core) => void;
}

export const services: Service[] = [];

export function service(run: Service['run']): Service {
  services.push({ id: services.length, run });
  return services.at(-1)!;
}
