import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { onTestFinished } from 'vitest';

export const KIB = 1024;
export const MIB = 1024 * KIB;

/** Throws if it exits with an error, which for `check` includes leaks and for `compare` any difference. */
export const qemuImg = (...args) => execFileSync('qemu-img', args.map(String), { encoding: 'utf8', stdio: 'pipe' });

/** Maps names to paths in a folder that lasts for the current test. */
export function scratch() {
  const folder = mkdtempSync(join(tmpdir(), 'quiver-block-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return (name) => join(folder, name);
}

/** Compressible, and different in every sector. */
export function pattern(lengthBytes, seed) {
  const bytes = Buffer.alloc(lengthBytes);
  for (let at = 0; at < lengthBytes; at += 512) bytes.fill(`${seed}:${at} `, at, Math.min(at + 512, lengthBytes));
  return bytes;
}

export async function contents(image) {
  const bytes = Buffer.alloc(image.sizeBytes, 0xee);
  await image.read(0, bytes);
  return bytes;
}

/** Steps of the given kinds, each with a sector-aligned range. */
export function randomSteps({ kinds, diskBytes, maxBytes, count, seed }) {
  const step = fc.record({
    kind: fc.constantFrom(...kinds),
    sector: fc.nat(diskBytes / 512 - 1),
    sectors: fc.integer({ min: 1, max: maxBytes / 512 }),
  });
  return fc.sample(step, { seed, numRuns: count, unbiased: true }).map(({ kind, sector, sectors }) => ({
    kind,
    offset: sector * 512,
    length: Math.min(sectors * 512, diskBytes - sector * 512),
  }));
}
