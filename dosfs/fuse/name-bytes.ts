/**
 * Names cross to the kernel as UTF-8. A long name on disk may hold half a surrogate pair, which
 * UTF-8 cannot; it gets the three bytes that its number would have (WTF-8), so that the file can
 * still be opened and removed.
 */
import { isUtf8 } from 'node:buffer';

const LONE_SURROGATE = /(\p{Cs})/u;
const ENCODED_SURROGATE = /(\xed[\xa0-\xbf][\x80-\xbf])/;

export function encodeName(name: string): Buffer {
  if (!LONE_SURROGATE.test(name)) return Buffer.from(name);
  const pieces = name.split(LONE_SURROGATE).map((piece, index) => {
    if (index % 2 === 0) return Buffer.from(piece);
    const unit = piece.charCodeAt(0);
    return Buffer.of(0xed, 0x80 | ((unit >> 6) & 0x3f), 0x80 | (unit & 0x3f));
  });
  return Buffer.concat(pieces);
}

/** Undefined for bytes that spell no name. */
export function decodeName(bytes: Buffer, start = 0, end = bytes.length): string | undefined {
  const plain = bytes.toString('utf8', start, end);
  if (!plain.includes('\ufffd')) return plain;

  let name = '';
  const pieces = bytes.toString('latin1', start, end).split(ENCODED_SURROGATE);
  for (const [index, text] of pieces.entries()) {
    const piece = Buffer.from(text, 'latin1');
    if (index % 2 === 0 && !isUtf8(piece)) return undefined;
    name += index % 2 === 0 ? piece.toString() : decodeSurrogate(piece);
  }
  // Two halves that make a whole have a proper encoding, and a name has only one.
  return encodeName(name).length === end - start ? name : undefined;
}

function decodeSurrogate(bytes: Buffer): string {
  return String.fromCharCode(0xd000 | ((bytes[1] & 0x3f) << 6) | (bytes[2] & 0x3f));
}
