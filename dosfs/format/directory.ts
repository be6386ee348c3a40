import type { CodePage } from './code-page.js';
import {
  decodeEntry,
  DELETED_MARK,
  type DirectoryEntry,
  encodeEntry,
  END_MARK,
  SLOT_BYTES,
} from './directory-entry.js';
import {
  decodeLongName,
  encodeLongName,
  isLongNameSlot,
  longSlotCount,
  matchLongSlots,
} from './long-name.js';
import { formatShortName } from './short-name.js';

/** An entry and where it was found. It takes the slots from `firstSlot` to `slot`. */
export interface ScannedEntry {
  readonly entry: DirectoryEntry;
  /** As stored, so it may be empty or hold characters that no name should. */
  readonly longName: string | undefined;
  readonly firstSlot: number;
  readonly slot: number;
}

export interface SlotRun {
  readonly firstSlot: number;
  readonly count: number;
}

export interface DirectoryScan {
  /** In order, with labels, `.` and `..` among them. */
  readonly entries: ScannedEntry[];
  /** Long-name slots that belong to no entry. */
  readonly orphans: SlotRun[];
  /** The first slot with the end mark, or the number of slots if there is none. */
  readonly endSlot: number;
}

/**
 * Reads a whole directory. DOS, Windows and mtools stop at the end mark, as this does by default.
 * Linux and fsck.fat read on, as this does with `pastEnd`.
 */
export function scanDirectory(
  bytes: Buffer,
  fatBits: number,
  { pastEnd = false } = {},
): DirectoryScan {
  const entries: ScannedEntry[] = [];
  const orphans: SlotRun[] = [];
  const slots = Math.floor(bytes.length / SLOT_BYTES);
  let endSlot = slots;
  let waiting = 0; // Long-name slots just before this one.
  for (let slot = 0; slot < slots; slot++) {
    const offset = slot * SLOT_BYTES;
    const mark = bytes[offset];
    let claimed = 0;
    if (mark !== END_MARK && mark !== DELETED_MARK) {
      if (isLongNameSlot(bytes, offset)) {
        waiting++;
        continue;
      }
      const entry = decodeEntry(bytes, offset, fatBits);
      if (waiting > 0) claimed = matchLongSlots(bytes, offset, waiting, entry.shortName);
      const longName = claimed > 0 ? decodeLongName(bytes, offset, claimed) : undefined;
      entries.push({ entry, longName, firstSlot: slot - claimed, slot });
    }
    if (waiting > claimed) orphans.push({ firstSlot: slot - waiting, count: waiting - claimed });
    waiting = 0;
    if (mark === END_MARK) {
      endSlot = Math.min(endSlot, slot);
      if (!pastEnd) break;
    }
  }
  if (waiting > 0) orphans.push({ firstSlot: slots - waiting, count: waiting });
  return { entries, orphans, endSlot };
}

/** The name that Linux shows: the long one, or else the short one in the case of its flags. */
export function entryName(
  { entry, longName }: Pick<ScannedEntry, 'entry' | 'longName'>,
  codePage: CodePage,
): string {
  return longName || formatShortName(entry.shortName, entry.flags, codePage);
}

/** The slots that an entry takes, with its long name if it has one. */
export function slotCount(longName: string | undefined): number {
  return longSlotCount(longName) + 1;
}

/** Writes `slotCount(longName)` slots from `offset`: the long name, if any, and then the entry. */
export function encodeNamedEntry(
  entry: DirectoryEntry,
  longName: string | undefined,
  bytes: Buffer,
  offset: number,
): void {
  if (longName) encodeLongName(longName, entry.shortName, bytes, offset);
  encodeEntry(entry, bytes, offset + longSlotCount(longName) * SLOT_BYTES);
}

export function deleteSlots(bytes: Buffer, { firstSlot, count }: SlotRun): void {
  for (let slot = firstSlot; slot < firstSlot + count; slot++) {
    bytes[slot * SLOT_BYTES] = DELETED_MARK;
  }
}
