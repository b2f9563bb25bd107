import fc from 'fast-check';
import { expect, test } from 'vitest';
import { AddressSpace } from '../../src-emu/memory/address-space.ts';
import { HostMemory } from '../../src-emu/memory/host-memory.ts';
import { ramRegion } from '../../src-emu/memory/region.ts';

const host = new HostMemory(1 << 20);

test('each byte comes from the highest, then latest, region that covers it', () => {
  const region = fc.record({
    base: fc.nat(40),
    sizeBytes: fc.integer({ min: 1, max: 20 }),
    priority: fc.nat(2),
    isUnmapped: fc.boolean(),
  });
  const property = fc.property(fc.array(region, { maxLength: 8 }), (regions) => {
    const space = new AddressSpace(host);
    const [expected, priorities] = [new Uint8Array(64).fill(0xff), new Array(64).fill(0)];
    regions.forEach(({ base, sizeBytes, priority, isUnmapped }, id) => {
      const mapping = space.map(
        base,
        { name: 'test', sizeBytes, maxAccess: 1, read: (offset) => id * 32 + offset },
        priority,
      );
      if (isUnmapped) return mapping.unmap();
      for (let at = base; at < base + sizeBytes; at++) {
        if (priority >= priorities[at]) [expected[at], priorities[at]] = [id * 32 + at - base, priority];
      }
    });
    const actual = new Uint8Array(64);
    space.readBytes(0, actual);
    expect(actual).toEqual(expected);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test('a ROM drops writes, and RAM reports the pages that were written', () => {
  const [space, block] = [new AddressSpace(host), host.allocate('ram', 0x3000)];
  space.map(0, ramRegion(block));
  space.map(0x2000, ramRegion(block, { offset: 0x2000, readOnly: true }));
  block.takeDirtyPages(0, 0x3000, () => {});
  space.write(0x1ffe, 0x11223344, 4);
  const dirty = [];
  block.takeDirtyPages(0, 0x3000, (page) => dirty.push(page));
  expect([space.read(0x1ffe, 4), dirty]).toEqual([0x3344, [1]]);
});
