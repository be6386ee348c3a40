import type { Range } from '../../device/block-device.js';
import { damaged, type Disc, DISC_SECTOR_BYTES, readRange } from './disc.js';

const HEADER_BYTES = 4;
/** As in Linux. It also ends a chain that loops. */
const MAX_CONTINUATIONS = 32;
/** CD-ROM XA keeps this many bytes of its own at the start of the area. */
const XA_BYTES = 14;

/** One entry of the System Use Sharing Protocol, which carries Rock Ridge. */
export interface SystemUseEntry {
  readonly signature: string;
  /** What follows the four-byte header. */
  readonly data: Buffer;
}

/**
 * Looks for the `SP` entry in the root's own area. It tells how many bytes to skip in the areas
 * of other records; `start` is where the entries begin in this one.
 */
export function findSharingProtocol(area: Buffer): { start: number; skip: number } | undefined {
  const start = [0, XA_BYTES].find(
    (at) => area.toString('latin1', at, at + 6) === 'SP\x07\x01\xbe\xef' && area.length > at + 6,
  );
  return start === undefined ? undefined : { start, skip: Math.max(start, area[start + 6]) };
}

/** The entries of a record's area, and of the continuation areas that it leads to. */
export async function readSystemUse(
  disc: Disc,
  blockSize: number,
  area: Buffer,
): Promise<SystemUseEntry[]> {
  const entries: SystemUseEntry[] = [];
  for (let bytes = area, followed = 0; followed <= MAX_CONTINUATIONS; followed++) {
    const found = parseEntries(bytes);
    entries.push(...found);
    const next = found.findLast(({ signature, data }) => signature === 'CE' && data.length >= 24);
    if (!next) return entries;
    bytes = await readRange(disc, continuationArea(next.data, blockSize));
  }
  throw damaged(`a file has more than ${MAX_CONTINUATIONS} continuation areas`);
}

/** Stops at the first thing that is no entry: areas end with padding, and some with rubbish. */
function parseEntries(area: Buffer): SystemUseEntry[] {
  const entries: SystemUseEntry[] = [];
  for (let at = 0; at + HEADER_BYTES <= area.length; at += area[at + 2]) {
    const end = at + area[at + 2];
    const signature = String.fromCharCode(area[at], area[at + 1]);
    if (end < at + HEADER_BYTES || end > area.length || signature === 'ST') break;
    entries.push({ signature, data: area.subarray(at + HEADER_BYTES, end) });
  }
  return entries;
}

function continuationArea(data: Buffer, blockSize: number): Range {
  const length = data.readUInt32LE(16);
  if (length > DISC_SECTOR_BYTES) throw damaged(`a continuation area claims ${length} bytes`);
  return { offset: data.readUInt32LE(0) * blockSize + data.readUInt32LE(8), length };
}
