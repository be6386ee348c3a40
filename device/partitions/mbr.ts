import { type Range, SECTOR_BYTES } from '../block-device.js';
import { isPowerOfTwo } from '../sizes.js';
import {
  type Partition,
  type PartitionTable,
  type Readable,
  readIfPresent,
  SECTOR_SIZES,
} from './table.js';

const ENTRIES_AT = 446;
const ENTRY_BYTES = 16;
const SIGNATURE_AT = 510;
const SIGNATURE = 0xaa55;
const EXTENDED_TYPES = [0x05, 0x0f, 0x85];
const PROTECTIVE_TYPE = 0xee;
const FIRST_LOGICAL_NUMBER = 5;
/** The longest chain of extended boot records that is followed. */
const MAX_EXTENDED_RECORDS = 256;

/** A used slot of a master or extended boot record. It counts in sectors. */
interface Entry {
  readonly slot: number;
  readonly type: number;
  readonly start: number;
  readonly sectors: number;
}

const isExtended = (entry: Entry): boolean => EXTENDED_TYPES.includes(entry.type);
const isSigned = (sector: Buffer): boolean => sector.readUInt16LE(SIGNATURE_AT) === SIGNATURE;

/** The used slots; none where the sector is unsigned or has code or text in their place. */
function parseEntries(sector: Buffer): Entry[] {
  const slots = [0, 1, 2, 3].map((slot) => sector.subarray(ENTRIES_AT + slot * ENTRY_BYTES));
  if (!isSigned(sector) || slots.some(([bootFlag]) => (bootFlag & 0x7f) !== 0)) return [];
  return slots
    .map((bytes, slot) => ({
      slot,
      type: bytes[4],
      start: bytes.readUInt32LE(8),
      sectors: bytes.readUInt32LE(12),
    }))
    .filter((entry) => entry.type !== 0 && entry.sectors !== 0);
}

/** Whether the sector opens as the boot sector of a FAT or NTFS volume does. */
function hasVolumeParameters(sector: Buffer): boolean {
  const [sectorBytes, clusterSectors, media] = [sector.readUInt16LE(11), sector[13], sector[21]];
  const isSectorSize = sectorBytes >= SECTOR_BYTES && isPowerOfTwo(sectorBytes);
  return isSectorSize && isPowerOfTwo(clusterSectors) && media >= 0xf0;
}

/** The sector size at which some partition starts with a boot record, if there is one. */
async function findSectorSize(device: Readable, entries: Entry[]): Promise<number | undefined> {
  for (const sectorBytes of SECTOR_SIZES) {
    for (const { start } of entries.filter((entry) => entry.start > 0)) {
      const first = await readIfPresent(device, {
        offset: start * sectorBytes,
        length: SECTOR_BYTES,
      });
      if (first && isSigned(first)) return sectorBytes;
    }
  }
  return undefined;
}

function toPartition(entry: Entry, number: number, base: number, sectorBytes: number): Partition {
  return {
    number,
    offset: base + entry.start * sectorBytes,
    length: entry.sectors * sectorBytes,
    type: `0x${entry.type.toString(16).padStart(2, '0')}`,
  };
}

/** Follows the chain of extended boot records until it ends, loops or leaves the device. */
async function readLogicalPartitions(
  device: Readable,
  extended: Entry,
  sectorBytes: number,
): Promise<{ logicals: Partition[]; records: Range[] }> {
  const logicals: Partition[] = [];
  const records: Range[] = [];
  const seen = new Set([0]);
  let offset = extended.start * sectorBytes;
  while (!seen.has(offset) && records.length < MAX_EXTENDED_RECORDS) {
    seen.add(offset);
    const record = { offset, length: sectorBytes };
    const sector = await readIfPresent(device, record);
    if (!sector) break;
    records.push(record);
    const entries = parseEntries(sector);
    for (const entry of entries.filter((each) => !isExtended(each))) {
      logicals.push(
        toPartition(entry, FIRST_LOGICAL_NUMBER + logicals.length, offset, sectorBytes),
      );
    }
    const link = entries.find(isExtended);
    if (!link) break;
    offset = (extended.start + link.start) * sectorBytes;
  }
  return { logicals, records };
}

/** Whether a disk's first sector says that the real table is a GPT. */
export function isProtectiveMbr(sector: Buffer): boolean {
  return parseEntries(sector).some((entry) => entry.type === PROTECTIVE_TYPE);
}

/** The table in a disk's first sector, if that is what the sector holds. */
export async function readMbr(
  device: Readable,
  sector: Buffer,
): Promise<PartitionTable | undefined> {
  const entries = parseEntries(sector);
  // Formatters give a bare volume one entry that covers the volume itself.
  if (entries.every((entry) => entry.start === 0)) return undefined;
  const provenSize = await findSectorSize(device, entries);
  // Partitioning leaves an old volume's parameters in place, so these alone decide nothing.
  if (provenSize === undefined && hasVolumeParameters(sector)) return undefined;

  const sectorBytes = provenSize ?? SECTOR_BYTES;
  const partitions = entries
    .filter((entry) => !isExtended(entry))
    .map((entry) => toPartition(entry, entry.slot + 1, 0, sectorBytes));
  const tableRanges: Range[] = [{ offset: 0, length: sectorBytes }];
  const extended = entries.find(isExtended);
  if (extended) {
    const { logicals, records } = await readLogicalPartitions(device, extended, sectorBytes);
    partitions.push(...logicals);
    tableRanges.push(...records);
  }
  return { kind: 'mbr', sectorSize: sectorBytes, partitions, tableRanges };
}
