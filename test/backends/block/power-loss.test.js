import { describe, expect, test } from 'vitest';
import { cutPowerAtEveryStep, failEveryStep } from './power-loss.js';

const CASES = Number(process.env.POWER_LOSS_CASES ?? 600);

describe('qcow2 keeps flushed data and snapshots', { timeout: 600_000 }, () => {
  test(`through ${CASES} power cuts`, async () => {
    for (let seed = 1, cases = 0; cases < CASES; seed++) cases += await cutPowerAtEveryStep(seed);
  });

  test.for([
    [1, 'EIO'],
    [2, 'ENOSPC'],
  ])('when any host call of workload %i fails with %s', async ([seed, code]) => {
    expect(await failEveryStep(seed, code)).toBeGreaterThan(20);
  });
});
