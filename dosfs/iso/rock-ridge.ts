import { decodeText } from './names.js';
import type { SystemUseEntry } from './system-use.js';
import { decodeLongTime, decodeShortTime, LONG_TIME_BYTES, SHORT_TIME_BYTES } from './times.js';

/** A longer name gives way to the file's ISO 9660 name. FUSE can carry no more. */
const MAX_NAME_BYTES = 1024;

const COMPONENT_CONTINUES = 0x01;
const CURRENT = 0x02;
const PARENT = 0x04;
const FROM_ROOT = 0x08;
const LONG_TIMES = 0x80;
const TIME_ORDER = ['created', 'modified', 'accessed', 'changed'] as const;

/** What Rock Ridge says about one record. Anything may be missing. */
export interface RockRidge {
  name?: string;
  mode?: number;
  links?: number;
  uid?: number;
  gid?: number;
  rdev?: number;
  created?: number;
  modified?: number;
  accessed?: number;
  changed?: number;
  target?: string;
  /** This record stands in for a directory that was too deep, and is now at this block. */
  childBlock?: number;
  /** This is the `..` of such a directory, whose true parent is at this block. */
  parentBlock?: number;
  /** This is such a directory in the place that it was moved to, where it is not shown. */
  relocated?: boolean;
  /** The file is compressed, and this is its real size. */
  compression?: { algorithm: string; size: number };
}

type Decoder = { readonly least: number; readonly decode: (data: Buffer) => RockRidge };

/** The entries that come once, with the least data that each must have. */
const DECODERS = new Map<string, Decoder>([
  ['PX', { least: 32, decode: decodeOwnership }],
  ['PN', { least: 16, decode: decodeDevice }],
  ['TF', { least: 1, decode: decodeTimes }],
  ['CL', { least: 8, decode: (data) => ({ childBlock: data.readUInt32LE(0) }) }],
  ['PL', { least: 8, decode: (data) => ({ parentBlock: data.readUInt32LE(0) }) }],
  ['RE', { least: 0, decode: () => ({ relocated: true }) }],
  ['ZF', { least: 12, decode: decodeCompression }],
]);

export function decodeRockRidge(entries: readonly SystemUseEntry[]): RockRidge {
  const found: RockRidge = {};
  const nameParts: Buffer[] = [];
  const targetParts: Buffer[] = [];
  for (const { signature, data } of entries) {
    const decoder = DECODERS.get(signature);
    if (decoder && data.length >= decoder.least) Object.assign(found, decoder.decode(data));
    else if (signature === 'NM') nameParts.push(data.subarray(1));
    else if (signature === 'SL') targetParts.push(data.subarray(1));
  }
  const name = Buffer.concat(nameParts);
  if (name.length > 0 && name.length <= MAX_NAME_BYTES) found.name = decodeText(name);
  if (targetParts.length > 0) found.target = decodeTarget(targetParts);
  return found;
}

function decodeOwnership(data: Buffer): RockRidge {
  return {
    mode: data.readUInt16LE(0),
    links: data.readUInt32LE(8),
    uid: data.readUInt32LE(16),
    gid: data.readUInt32LE(24),
  };
}

/** Linux's tools split a 64-bit dev_t over the two fields; others store major and minor. */
function decodeDevice(data: Buffer): RockRidge {
  const [high, low] = [data.readUInt32LE(0), data.readUInt32LE(8)];
  if (high === 0) return { rdev: low };
  return { rdev: ((low & 0xff) | ((high & 0xfff) << 8) | ((low & ~0xff) << 12)) >>> 0 };
}

function decodeTimes(data: Buffer): RockRidge {
  const [width, decode] =
    data[0] & LONG_TIMES ? [LONG_TIME_BYTES, decodeLongTime] : [SHORT_TIME_BYTES, decodeShortTime];
  const times: RockRidge = {};
  let at = 1;
  for (const [bit, which] of TIME_ORDER.entries()) {
    if (!(data[0] & (1 << bit)) || at + width > data.length) continue;
    times[which] = decode(data.subarray(at, at + width));
    at += width;
  }
  return times;
}

function decodeCompression(data: Buffer): RockRidge {
  return { compression: { algorithm: data.toString('latin1', 0, 2), size: data.readUInt32LE(4) } };
}

/** Each entry holds whole component records, but one component may run over several records. */
function decodeTarget(parts: readonly Buffer[]): string {
  let target = '';
  let separator = '';
  for (const part of parts) {
    for (let at = 0; at + 2 <= part.length; at += 2 + part[at + 1]) {
      const flags = part[at];
      target += separator + componentText(flags, part.subarray(at + 2, at + 2 + part[at + 1]));
      separator = flags & (COMPONENT_CONTINUES | FROM_ROOT) ? '' : '/';
    }
  }
  return decodeText(Buffer.from(target, 'latin1'));
}

function componentText(flags: number, content: Buffer): string {
  if (flags & CURRENT) return '.';
  if (flags & PARENT) return '..';
  return flags & FROM_ROOT ? '/' : content.toString('latin1');
}
