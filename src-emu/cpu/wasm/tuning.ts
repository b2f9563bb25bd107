/** Importing this sets V8 up for many small modules. The flags hold for the whole process. */
import { setFlagsFromString } from 'node:v8';

const FLAGS = [
  // Moves the exits that generated code marks as unlikely out of line.
  '--experimental-wasm-branch-hinting',
  // These gather feedback or multiply code, for little gain in a region.
  '--no-wasm-inlining',
  '--no-wasm-inlining-call-indirect',
  '--no-wasm-loop-unrolling',
  '--no-wasm-loop-peeling',
];

for (const flag of FLAGS) setFlagsFromString(flag);
