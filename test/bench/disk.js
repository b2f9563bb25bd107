// Times qcow2 I/O beside `qemu-img bench`, and opening a small and a huge image.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createImage, withImage } from '../../src-emu/backends/block/tools.ts';

const DISK_BYTES = 2 ** 27;
const DEPTH = 16;
const ROUNDS = 3;
/** `qemu-img bench` has no random mode; a large prime stride scatters the requests. */
const PATTERNS = {
  'sequential 64 KiB': { bytes: 65536, stride: 65536, count: 2048 },
  'scattered 4 KiB': { bytes: 4096, stride: 4096 * 7919, count: 8192 },
};

async function ours(path, { bytes, stride, count }, writable) {
  return withImage(path, { writable }, async (image) => {
    let next = 0;
    const worker = async () => {
      const buffer = Buffer.alloc(bytes, 1);
      while (next < count) await image[writable ? 'write' : 'read']((next++ * stride) % DISK_BYTES, buffer);
    };
    const start = performance.now();
    await Promise.all(Array.from({ length: DEPTH }, worker));
    return performance.now() - start;
  });
}

function qemu(path, { bytes, stride, count }, writable) {
  const args = [
    'bench',
    '-c',
    count,
    '-d',
    DEPTH,
    '-s',
    bytes,
    '-S',
    stride,
    ...(writable ? ['-w', '--pattern=1'] : []),
    path,
  ];
  return 1000 * Number(/in ([\d.]+) seconds/.exec(execFileSync('qemu-img', args.map(String), { encoding: 'utf8' }))[1]);
}

const folder = mkdtempSync(join(tmpdir(), 'quiver-bench-'));
const path = join(folder, 'disk');
const bestMs = {};
try {
  for (let round = 0; round < ROUNDS; round++) {
    for (const [name, pattern] of Object.entries(PATTERNS)) {
      for (const run of [ours, qemu]) {
        await createImage(path, { format: 'qcow2', sizeBytes: DISK_BYTES });
        for (const phase of ['first write', 'overwrite', 'read']) {
          const row = (bestMs[`${name} ${phase}`] ??= { ours: Infinity, qemu: Infinity });
          row[run.name] = Math.min(row[run.name], Math.round(await run(path, pattern, phase !== 'read')));
        }
        rmSync(path);
      }
    }
  }
  for (const [name, sizeBytes] of Object.entries({ '2 GiB': 2 ** 31, '2 TiB': 2 ** 41 })) {
    await createImage(path, { format: 'qcow2', sizeBytes });
    const start = performance.now();
    await withImage(path, {}, async () => {});
    bestMs[`open ${name}`] = { ours: Number((performance.now() - start).toFixed(1)) };
    rmSync(path);
  }
  console.table(bestMs);
} finally {
  rmSync(folder, { recursive: true });
}
