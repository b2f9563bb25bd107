import { expect, test } from 'vitest';
import { VirtualClock } from '../../src-emu/base/clock.ts';

test('stepping fires each timer at its own deadline, in order', () => {
  const clock = new VirtualClock();
  const fired = [];
  const [late, early, cancelled] = ['late', 'early', 'cancelled'].map((name) =>
    clock.timer(() => fired.push([name, clock.nowNs()])),
  );
  late.armAt(30);
  early.armAt(10);
  cancelled.armAt(20);
  cancelled.cancel();
  clock.advanceTo(100);
  expect(fired).toEqual([
    ['early', 10],
    ['late', 30],
  ]);
  expect(clock.nowNs()).toBe(100);
});
