import { type BlockDevice, readBytes, SECTOR_BYTES } from '../device/block-device.js';
import type { FileSystem } from './file-system.js';
import { probeBootSector } from './format/boot-sector.js';
import { isIso } from './iso/descriptors.js';
import { IsoVolume } from './iso/iso-volume.js';
import { settingsFrom, type VolumeOptions } from './volume/options.js';
import { Volume } from './volume/volume.js';

/** An ISO image is always read-only, and heeds only the options for owners and masks. */
export type OpenOptions = VolumeOptions;

/** Opens the FAT volume or the ISO 9660 image that fills a device. */
export async function openFileSystem(
  device: BlockDevice,
  options: OpenOptions = {},
): Promise<FileSystem> {
  // FAT goes first: a quick format leaves an old ISO's descriptors in place.
  const firstSector = await readBytes(device, 0, Math.min(device.size, SECTOR_BYTES));
  if (probeBootSector(firstSector) || !(await isIso(device))) return Volume.open(device, options);
  return IsoVolume.open(device, settingsFrom(options));
}
