import { FieldReader, uint16, uint32, violation } from './fields.js';

const SERVER_MAGIC = Buffer.from('NBDMAGIC');
const OPTION_MAGIC = Buffer.from('IHAVEOPT');
const OPTION_REPLY_MAGIC = Buffer.from('0003e889045565a9', 'hex');

export const GREETING_BYTES = 18;
export const OPTION_HEADER_BYTES = 16;
export const OPTION_REPLY_HEADER_BYTES = 20;
/** The zeros that end the answer to EXPORT_NAME, unless both sides agreed on NO_ZEROES. */
export const EXPORT_PADDING_BYTES = 124;

function expectMagic(fields: FieldReader, magic: Buffer, complaint: string): void {
  if (!fields.bytes(magic.length).equals(magic)) throw violation(complaint);
}

export function encodeGreeting(flags: number): Buffer {
  return Buffer.concat([SERVER_MAGIC, OPTION_MAGIC, uint16(flags)]);
}

/** Gives the server's handshake flags. */
export function decodeGreeting(bytes: Buffer): number {
  const fields = new FieldReader(bytes);
  expectMagic(fields, SERVER_MAGIC, 'it is not an NBD server');
  expectMagic(fields, OPTION_MAGIC, 'it uses the oldstyle handshake, which is not supported');
  return fields.uint16();
}

export function encodeOption(option: number, ...parts: Buffer[]): Buffer {
  const data = Buffer.concat(parts);
  return Buffer.concat([OPTION_MAGIC, uint32(option), uint32(data.length), data]);
}

export function decodeOptionHeader(bytes: Buffer): { option: number; length: number } {
  const fields = new FieldReader(bytes);
  expectMagic(fields, OPTION_MAGIC, 'an option has the wrong magic number');
  return { option: fields.uint32(), length: fields.uint32() };
}

export function encodeOptionReply(option: number, type: number, ...parts: Buffer[]): Buffer {
  const data = Buffer.concat(parts);
  const header = [OPTION_REPLY_MAGIC, uint32(option), uint32(type), uint32(data.length)];
  return Buffer.concat([...header, data]);
}

export function decodeOptionReplyHeader(bytes: Buffer): {
  option: number;
  type: number;
  length: number;
} {
  const fields = new FieldReader(bytes);
  expectMagic(fields, OPTION_REPLY_MAGIC, 'an option reply has the wrong magic number');
  return { option: fields.uint32(), type: fields.uint32(), length: fields.uint32() };
}
