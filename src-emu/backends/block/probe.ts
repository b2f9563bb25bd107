import type { ImageFormat } from './image.ts';

const SIGNATURES: [format: ImageFormat, offset: number, text: string][] = [
  ['qcow2', 0, 'QFI\xfb'],
  ['vmdk', 0, 'KDMV'],
  ['vmdk', 0, '# Disk DescriptorFile'],
  ['vdi', 64, '\x7f\x10\xda\xbe'],
  ['vpc', 0, 'conectix'],
];

/** Looks at the first sector only, so guarding that sector keeps a raw disk raw. */
export function probeFormat(firstSector: Buffer): ImageFormat {
  return (
    SIGNATURES.find(([, offset, text]) => firstSector.toString('latin1', offset, offset + text.length) === text)?.[0] ??
    'raw'
  );
}
