import { type BlockDevice, type Range, SECTOR_BYTES } from './block-device.js';
import { DosFsError } from './errors.js';
import { readGpt } from './partitions/gpt.js';
import { isProtectiveMbr, readMbr } from './partitions/mbr.js';
import {
  clipToDevice,
  type PartitionTable,
  type Readable,
  readIfPresent,
} from './partitions/table.js';

export type { Partition, PartitionTable } from './partitions/table.js';

/** A disk's MBR or GPT; nothing for a bare volume. Only a failed read rejects, never damage. */
export async function readPartitionTable(device: Readable): Promise<PartitionTable | undefined> {
  const first = await readIfPresent(device, { offset: 0, length: SECTOR_BYTES });
  if (!first) return undefined;
  const table = isProtectiveMbr(first) ? await readGpt(device) : await readMbr(device, first);
  if (!table) return undefined;
  return {
    ...table,
    partitions: clipToDevice(device, table.partitions),
    tableRanges: clipToDevice(device, table.tableRanges),
  };
}

/** A range of `parent` as a device of its own. Closing it closes the parent. */
export function sliceDevice(
  parent: BlockDevice,
  { offset: base, length: size }: Range,
): BlockDevice {
  if (base === 0 && size === parent.size) return parent;

  // A damaged volume can point anywhere, and must never reach its neighbours.
  const contains = (offset: number, length: number): boolean =>
    offset >= 0 && offset + length <= size;
  const within = <T>(
    offset: number,
    length: number,
    act: (at: number) => Promise<T>,
  ): Promise<T> =>
    contains(offset, length)
      ? act(base + offset)
      : Promise.reject(new DosFsError('EIO', `byte ${offset + length} is outside the partition`));

  return {
    size,
    readOnly: parent.readOnly,
    read: (offset, target) => within(offset, target.length, (at) => parent.read(at, target)),
    write: (offset, data) => within(offset, data.length, (at) => parent.write(at, data)),
    trim: (offset, length) => within(offset, length, (at) => parent.trim(at, length)),
    zero: (offset, length, how) => within(offset, length, (at) => parent.zero(at, length, how)),
    prefetch: (offset, length) => within(offset, length, (at) => parent.prefetch(at, length)),
    allocation: (offset, length) => within(offset, length, (at) => parent.allocation(at, length)),
    flush: () => parent.flush(),
    close: () => parent.close(),
    readNow: (offset, target, start, length) =>
      contains(offset, length) && (parent.readNow?.(base + offset, target, start, length) ?? false),
    writeNow: (offset, source, start, length) =>
      contains(offset, length) &&
      (parent.writeNow?.(base + offset, source, start, length) ?? false),
  };
}
