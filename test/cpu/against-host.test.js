import { describeAgreementWithHost } from './differential/suite.js';

// For a longer run with other cases: DEPTH=20 SEED=2 npx vitest run against-host
const [seed, depth] = [process.env.SEED, process.env.DEPTH].map((value) => Number(value ?? 1));

describeAgreementWithHost({ seed, encodingCount: 6 * depth, stateCount: 16, sequenceCount: 400 * depth });
