// Tells what a device or partition holds, in order to find a volume or to say why there is none.
import { type BlockDevice, type Range, readBytes } from '../device/block-device.js';
import { KiB } from '../device/sizes.js';
import { probeBootSector } from '../dosfs/format/boot-sector.js';

export const FAT = 'FAT';
export const ISO_9660 = 'ISO 9660';

export interface Contents {
  /** `FAT`, `exFAT`, `a qcow2 image`: fit to follow "it holds". */
  readonly name: string;
  /** What to use on it instead of dosfs. */
  readonly advice?: string;
}

interface Signature extends Contents {
  readonly at: number;
  readonly magic: string;
}

const mountAs = (type: string): string => `use "mount -t ${type}"`;
const unpackWith = (program: string): string => `unpack it with ${program} first`;
const CONVERT = 'serve it with qemu-nbd, and give dosfs the NBD URI';

/** Looked for only where there is no sound FAT boot sector, and in this order. */
const SIGNATURES: Signature[] = [
  { at: 3, magic: 'EXFAT   ', name: 'exFAT', advice: mountAs('exfat') },
  { at: 3, magic: 'NTFS    ', name: 'NTFS', advice: 'use ntfs-3g' },
  { at: 0, magic: 'XFSB', name: 'XFS', advice: mountAs('xfs') },
  { at: 0, magic: 'hsqs', name: 'SquashFS', advice: mountAs('squashfs') },
  { at: 0, magic: 'LUKS\xba\xbe', name: 'LUKS encryption', advice: 'open it with cryptsetup' },
  { at: 0, magic: 'QFI\xfb', name: 'a qcow2 image', advice: CONVERT },
  { at: 0, magic: 'KDMV', name: 'a VMDK image', advice: CONVERT },
  { at: 0, magic: 'vhdxfile', name: 'a VHDX image', advice: CONVERT },
  { at: 0, magic: '\x1f\x8b\x08', name: 'gzip data', advice: unpackWith('gunzip') },
  { at: 0, magic: '\xfd7zXZ\0', name: 'xz data', advice: unpackWith('unxz') },
  { at: 0, magic: '\x28\xb5\x2f\xfd', name: 'zstd data', advice: unpackWith('unzstd') },
  { at: 0, magic: 'PK\x03\x04', name: 'a zip archive', advice: unpackWith('unzip') },
  { at: 1080, magic: '\x53\xef', name: 'ext2, ext3 or ext4', advice: mountAs('ext4') },
  { at: 4086, magic: 'SWAPSPACE2', name: 'swap space' },
  { at: 32 * KiB + 1, magic: 'CD001', name: ISO_9660 },
  { at: 64 * KiB + 64, magic: '_BHRfS_M', name: 'Btrfs', advice: mountAs('btrfs') },
];

/** The type texts of a boot sector, and of FAT32's backup of it at each sector size. */
const FAT_TRACES = [54, 82, ...[512, 1024, 2048, 4096].map((sector) => 6 * sector + 82)];

const SAMPLE_BYTES = 68 * KiB;

/** A range's first bytes: enough to recognise it. */
export function readSample(device: BlockDevice, range: Range): Promise<Buffer> {
  return readBytes(device, range.offset, Math.min(range.length, SAMPLE_BYTES));
}

function hasMagic(sample: Buffer, at: number, magic: string): boolean {
  return sample.toString('latin1', at, at + magic.length) === magic;
}

/** What a sample surely is. */
export function recognise(sample: Buffer): Contents | undefined {
  if (probeBootSector(sample)) return { name: FAT };
  return SIGNATURES.find(({ at, magic }) => hasMagic(sample, at, magic));
}

/** Whether a sample may be FAT with a damaged boot sector, which fsck has to be able to reach. */
export function hasTracesOfFat(sample: Buffer): boolean {
  return FAT_TRACES.some((at) => hasMagic(sample, at, 'FAT'));
}
