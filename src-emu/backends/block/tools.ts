/** Whole-image operations. A new image is built beside its target and takes its name only when complete. */
import { randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { chmod, open, rename, rm, stat, realpath } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { UserError } from '../../base/errors.ts';
import { HostFile } from './host-file.ts';
import { CHUNK_BYTES, type Image, isZero, MAX_DISK_BYTES, pieces, type ReadableImage, roundUp } from './image.ts';
import { SECTOR_BYTES } from './interface.ts';
import { besideImage, openImage, type OpenOptions } from './open.ts';
import type { CheckResult } from './qcow2/check.ts';
import { emptyImage, readReferences, type References } from './qcow2/header.ts';
import { Qcow2Image } from './qcow2/qcow2-image.ts';

/** Zeroes are left out of a copy in units of this size, which is our cluster size. */
const SPARSE_UNIT_BYTES = 65536;

export interface NewImage extends Omit<References, 'dataFile'> {
  format: 'raw' | 'qcow2';
  sizeBytes: number;
}

/** Called with a fraction that rises to 1. */
export type Progress = (done: number) => void;

export async function withImage<T>(path: string, options: OpenOptions, work: (image: Image) => Promise<T>): Promise<T> {
  const image = openImage(path, options);
  try {
    return await work(image);
  } finally {
    await image.close();
  }
}

export async function createImage(path: string, image: NewImage): Promise<void> {
  refuseExisting(path);
  await buildBeside(path, image, async () => {});
}

export async function convertImage(
  sourcePath: string,
  targetPath: string,
  options: { format: NewImage['format']; sourceFormat?: string; onProgress?: Progress },
): Promise<void> {
  refuseExisting(targetPath);
  await withImage(sourcePath, { format: options.sourceFormat }, (source) =>
    buildBeside(targetPath, { format: options.format, sizeBytes: source.sizeBytes }, (draft) =>
      copyAndVerify(source, draft, options.format, options.onProgress),
    ),
  );
}

/** Rewrites an image without its zeroes, its free clusters, or what its backing file already holds. */
export async function compactImage(
  path: string,
  options: { format?: string; onProgress?: Progress } = {},
): Promise<void> {
  await withImage(path, { format: options.format, writable: true }, async (source) => {
    if (source.snapshots?.list().length)
      throw new UserError(`'${path}' has snapshots, which compacting would lose`, { hint: 'Delete them first.' });
    const format = source instanceof Qcow2Image ? 'qcow2' : 'raw';
    const references = format === 'qcow2' ? readReferences(source.file) : {};
    await buildBeside(await realpath(path), { ...references, format, sizeBytes: source.sizeBytes }, async (draft) => {
      await copyAndVerify(source, draft, format, options.onProgress);
      await chmod(draft, (await stat(path)).mode);
    });
  });
}

export async function resizeImage(path: string, sizeBytes: number, format?: string): Promise<void> {
  const newBytes = checkedSize(sizeBytes);
  await withImage(path, { format, writable: true }, async (image) => {
    if (newBytes < image.sizeBytes)
      throw new UserError(`'${path}' holds ${image.sizeBytes} bytes, and shrinking it would lose data`);
    await image.grow(newBytes);
  });
}

export function checkImage(path: string, { repair = false }: { repair?: boolean } = {}): Promise<CheckResult> {
  return withImage(path, { writable: repair }, async (image) => {
    if (!(image instanceof Qcow2Image))
      throw new UserError(`'${path}' is a ${image.format} image, which has nothing to check`);
    if (repair) await image.repair();
    return image.check();
  });
}

function refuseExisting(path: string): void {
  if (existsSync(path)) throw new UserError(`'${path}' already exists`);
}

function checkedSize(sizeBytes: number): number {
  if (!(sizeBytes >= 0 && sizeBytes <= MAX_DISK_BYTES))
    throw new UserError(`A disk's size must be between 0 and 1 PiB, not ${sizeBytes} bytes`);
  return roundUp(sizeBytes, SECTOR_BYTES);
}

async function buildBeside(path: string, image: NewImage, fill: (draftPath: string) => Promise<void>): Promise<void> {
  const sizeBytes = checkedSize(image.sizeBytes);
  let { backingFormat } = image;
  if (image.backingFile !== undefined) {
    if (image.format === 'raw') throw new UserError('A raw image cannot have a backing file');
    backingFormat = await withImage(besideImage(image.backingFile, path), { format: backingFormat }, ({ format }) =>
      Promise.resolve(format),
    );
  }
  const draft = join(dirname(path), `.${randomUUID()}.part`);
  const file = new HostFile(draft, { create: true });
  try {
    try {
      if (image.format === 'qcow2') await file.write(0, emptyImage({ ...image, backingFormat }, sizeBytes));
      else file.truncate(sizeBytes);
      await file.sync();
    } finally {
      file.close();
    }
    await fill(draft);
    await rename(draft, path);
  } catch (error) {
    await rm(draft, { force: true });
    throw error;
  }
  await syncFolder(dirname(path));
}

async function syncFolder(path: string): Promise<void> {
  if (process.platform === 'win32') return; // folders cannot be opened there
  const folder = await open(path, 'r');
  await folder.sync().finally(() => folder.close());
}

async function copyAndVerify(
  source: ReadableImage,
  draftPath: string,
  format: string,
  onProgress: Progress = () => {},
): Promise<void> {
  await withImage(draftPath, { format, writable: true }, async (target) => {
    for await (const [offset, data] of differences(source, target, (done) => onProgress(done / 2))) {
      await (isZero(data) ? target.writeZeroes(offset, data.length) : target.write(offset, data));
    }
  });
  await withImage(draftPath, { format }, async (copy) => {
    const { done } = await differences(source, copy, (fraction) => onProgress(0.5 + fraction / 2)).next();
    if (!done) throw new UserError(`The copy of '${source.file.path}' does not match it, so it was thrown away`);
  });
  onProgress(1);
}

/** Each unit of `source` that `target` does not hold. */
async function* differences(
  source: ReadableImage,
  target: ReadableImage,
  onProgress: Progress,
): AsyncGenerator<[offset: number, data: Buffer]> {
  const wanted = Buffer.alloc(CHUNK_BYTES);
  const present = Buffer.alloc(CHUNK_BYTES);
  for (const [offset, length] of pieces(0, source.sizeBytes, CHUNK_BYTES)) {
    if (!source.mayHoldData(offset, length) && !target.mayHoldData(offset, length)) continue;
    onProgress(offset / source.sizeBytes);
    await Promise.all([
      source.read(offset, wanted.subarray(0, length)),
      target.read(offset, present.subarray(0, length)),
    ]);
    for (const [at, unitBytes] of pieces(0, length, SPARSE_UNIT_BYTES)) {
      const data = wanted.subarray(at, at + unitBytes);
      if (!data.equals(present.subarray(at, at + unitBytes))) yield [offset + at, data];
    }
  }
}
