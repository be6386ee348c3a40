// Headers are read and written in place, since these run for every request.
import type { Allocation } from '../device/block-device.js';
import {
  FieldReader,
  messageBytes,
  readUint64,
  uint16,
  uint32,
  violation,
  writeUint64,
} from './fields.js';
import { AllocationFlag, Chunk, CHUNK_DONE } from './protocol.js';

const REQUEST_MAGIC = 0x25609513;
export const SIMPLE_REPLY_MAGIC = 0x67446698;
export const CHUNK_MAGIC = 0x668e33ef;

export const REQUEST_BYTES = 28;
export const SIMPLE_REPLY_BYTES = 16;
export const CHUNK_HEADER_BYTES = 20;
export const OFFSET_BYTES = 8;
export const DATA_CHUNK_HEADER_BYTES = CHUNK_HEADER_BYTES + OFFSET_BYTES;
const EXTENT_BYTES = 8;

export interface Request {
  command: number;
  flags: number;
  /** The 64-bit cookie, in signed halves so that neither needs a heap number. */
  cookieHigh: number;
  cookieLow: number;
  offset: number;
  length: number;
}

/** Fills in `request`. */
export function decodeRequest(bytes: Buffer, at: number, request: Request): void {
  if (bytes.readInt32BE(at) !== REQUEST_MAGIC)
    throw violation('a request has the wrong magic number');
  request.flags = bytes.readUInt16BE(at + 4);
  request.command = bytes.readUInt16BE(at + 6);
  request.cookieHigh = bytes.readInt32BE(at + 8);
  request.cookieLow = bytes.readInt32BE(at + 12);
  request.offset = readUint64(bytes, at + 16);
  request.length = bytes.readUInt32BE(at + 24);
}

export function encodeRequest(bytes: Buffer, at: number, request: Request): void {
  bytes.writeInt32BE(REQUEST_MAGIC, at);
  bytes.writeUInt16BE(request.flags, at + 4);
  bytes.writeUInt16BE(request.command, at + 6);
  encodeCookie(bytes, at, request);
  writeUint64(bytes, at + 16, request.offset);
  bytes.writeUInt32BE(request.length, at + 24);
}

/** Every kind of header has the cookie in the same place. */
function encodeCookie(bytes: Buffer, at: number, request: Request): void {
  bytes.writeInt32BE(request.cookieHigh, at + 8);
  bytes.writeInt32BE(request.cookieLow, at + 12);
}

export function encodeSimpleReply(bytes: Buffer, at: number, to: Request, error: number): void {
  bytes.writeInt32BE(SIMPLE_REPLY_MAGIC, at);
  bytes.writeInt32BE(error, at + 4);
  encodeCookie(bytes, at, to);
}

/** The header of a reply's only chunk. */
export function encodeChunkHeader(
  bytes: Buffer,
  at: number,
  to: Request,
  type: number,
  payloadLength: number,
): void {
  bytes.writeInt32BE(CHUNK_MAGIC, at);
  bytes.writeUInt16BE(CHUNK_DONE, at + 4);
  bytes.writeUInt16BE(type, at + 6);
  encodeCookie(bytes, at, to);
  bytes.writeUInt32BE(payloadLength, at + 16);
}

/** All that goes before the data in a structured reply to a READ. */
export function encodeDataChunkHeader(bytes: Buffer, at: number, to: Request): void {
  encodeChunkHeader(bytes, at, to, Chunk.OFFSET_DATA, OFFSET_BYTES + to.length);
  writeUint64(bytes, at + CHUNK_HEADER_BYTES, to.offset);
}

/** The 16 bytes that both kinds of reply start with: `error` if simple, else `done` and `type`. */
export function decodeReplyStart(bytes: Buffer): {
  magic: number;
  error: number;
  done: boolean;
  type: number;
  cookie: number;
} {
  return {
    magic: bytes.readUInt32BE(0),
    error: bytes.readUInt32BE(4),
    done: (bytes.readUInt16BE(4) & CHUNK_DONE) !== 0,
    type: bytes.readUInt16BE(6),
    cookie: readUint64(bytes, 8),
  };
}

export function encodeError(error: number, message: string): Buffer {
  const text = messageBytes(message);
  return Buffer.concat([uint32(error), uint16(text.length), text]);
}

export function decodeError(payload: Buffer): { error: number; message: string } {
  const fields = new FieldReader(payload);
  return { error: fields.uint32(), message: fields.string(fields.uint16()) };
}

export function encodeBlockStatus(contextId: number, runs: readonly Allocation[]): Buffer {
  const payload = Buffer.allocUnsafe(4 + runs.length * EXTENT_BYTES);
  let at = payload.writeUInt32BE(contextId);
  for (const { length, hole, zero } of runs) {
    const flags = (hole ? AllocationFlag.HOLE : 0) | (zero ? AllocationFlag.ZERO : 0);
    at = payload.writeUInt32BE(length, at);
    at = payload.writeUInt32BE(flags, at);
  }
  return payload;
}

export function decodeBlockStatus(payload: Buffer): { contextId: number; runs: Allocation[] } {
  const fields = new FieldReader(payload);
  const contextId = fields.uint32();
  const runs: Allocation[] = [];
  do {
    const length = fields.uint32();
    const flags = fields.uint32();
    const hole = (flags & AllocationFlag.HOLE) !== 0;
    runs.push({ length, hole, zero: (flags & AllocationFlag.ZERO) !== 0 });
  } while (fields.remaining > 0);
  return { contextId, runs };
}
