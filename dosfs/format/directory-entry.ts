import { dateWord, hundredthsByte, packStamp, type Stamp, timeWord } from './times.js';

/** A directory is an array of slots of this size. */
export const SLOT_BYTES = 32;
export const MAX_DIRECTORY_SLOTS = 65536;
export const MAX_FILE_BYTES = 2 ** 32 - 1;

/** First byte of a slot: this slot and all after it are free. */
export const END_MARK = 0x00;
/** First byte of a slot: this slot is free. */
export const DELETED_MARK = 0xe5;

export const Attribute = {
  READ_ONLY: 0x01,
  HIDDEN: 0x02,
  SYSTEM: 0x04,
  LABEL: 0x08,
  DIRECTORY: 0x10,
  ARCHIVE: 0x20,
} as const;

/** The 11 bytes of an 8.3 name exactly as stored, one character for each byte. */
export type ShortName = string;

export const SHORT_NAME_BYTES = 11;
export const DOT_NAME: ShortName = '.          ';
export const DOT_DOT_NAME: ShortName = '..         ';

/** The slot that describes a file, a directory or the volume's label. */
export interface DirectoryEntry {
  shortName: ShortName;
  attributes: number;
  /** Byte 12: the case flags, and bits that Windows uses and that must be kept. */
  flags: number;
  created: Stamp;
  /** Only the date is stored. */
  accessed: Stamp;
  /** Stored to two seconds. */
  modified: Stamp;
  /** 0 for an empty file, and in a `..` that means the root. */
  firstCluster: number;
  size: number;
}

/** On FAT12 and FAT16 the high word of the cluster belongs to other systems, and is ignored. */
export function decodeEntry(bytes: Buffer, offset: number, fatBits: number): DirectoryEntry {
  const word = (at: number): number => bytes[offset + at] | (bytes[offset + at + 1] << 8);
  return {
    shortName: bytes.toString('latin1', offset, offset + SHORT_NAME_BYTES),
    attributes: bytes[offset + 11],
    flags: bytes[offset + 12],
    created: packStamp(word(16), word(14), bytes[offset + 13]),
    accessed: packStamp(word(18)),
    modified: packStamp(word(24), word(22)),
    firstCluster: word(26) + (fatBits === 32 ? word(20) * 0x10000 : 0),
    size: word(28) + word(30) * 0x10000,
  };
}

export function encodeEntry(entry: DirectoryEntry, bytes: Buffer, offset: number): void {
  for (let at = 0; at < SHORT_NAME_BYTES; at++) bytes[offset + at] = entry.shortName.charCodeAt(at);
  bytes[offset + 11] = entry.attributes;
  bytes[offset + 12] = entry.flags;
  bytes[offset + 13] = hundredthsByte(entry.created);
  bytes.writeUInt16LE(timeWord(entry.created), offset + 14);
  bytes.writeUInt16LE(dateWord(entry.created), offset + 16);
  bytes.writeUInt16LE(dateWord(entry.accessed), offset + 18);
  bytes.writeUInt16LE(timeWord(entry.modified), offset + 22);
  bytes.writeUInt16LE(dateWord(entry.modified), offset + 24);
  setFirstCluster(bytes, offset, entry.firstCluster);
  setSize(bytes, offset, entry.size);
}

/** Changes one field of the entry at `offset`, in place. */
export function setFirstCluster(bytes: Buffer, offset: number, cluster: number): void {
  bytes.writeUInt16LE(cluster >>> 16, offset + 20);
  bytes.writeUInt16LE(cluster & 0xffff, offset + 26);
}

/** Changes one field of the entry at `offset`, in place. */
export function setSize(bytes: Buffer, offset: number, size: number): void {
  bytes.writeUInt32LE(size, offset + 28);
}

/** Writes `.` and `..` at the start of a directory. `parentCluster` is 0 for the root, on FAT32 too. */
export function encodeDotEntries(own: DirectoryEntry, parentCluster: number, bytes: Buffer): void {
  const dot = { ...own, shortName: DOT_NAME, attributes: Attribute.DIRECTORY, flags: 0, size: 0 };
  encodeEntry(dot, bytes, 0);
  encodeEntry({ ...dot, shortName: DOT_DOT_NAME, firstCluster: parentCluster }, bytes, SLOT_BYTES);
}

export function isDirectory(entry: DirectoryEntry): boolean {
  return (entry.attributes & Attribute.DIRECTORY) !== 0;
}

export function isLabel(entry: DirectoryEntry): boolean {
  return (entry.attributes & Attribute.LABEL) !== 0;
}

export function isDotEntry(entry: DirectoryEntry): boolean {
  return entry.shortName === DOT_NAME || entry.shortName === DOT_DOT_NAME;
}
