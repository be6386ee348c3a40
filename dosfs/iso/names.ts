import { isUtf8 } from 'node:buffer';

/** Rock Ridge does not say how names are encoded. Those that are not UTF-8 are mostly Latin-1. */
export function decodeText(bytes: Buffer): string {
  return bytes.toString(isUtf8(bytes) ? 'utf8' : 'latin1');
}

/** An ISO 9660 or Joliet identifier, without its version or the dot of an empty extension. */
export function decodeIdentifier(identifier: Buffer, joliet: boolean): string {
  const text = joliet ? decodeUcs2(identifier) : decodeText(identifier);
  return text.replace(/\.?(;\d+)?$/, '');
}

/** Turns whatever an image holds into a name that can only mean one entry of one directory. */
export function safeName(name: string): string {
  const plain = name.replace(/[/\0]|\p{Cs}/gu, '_');
  return /^\.{0,2}$/.test(plain) ? `_${plain}` : plain;
}

function decodeUcs2(bytes: Buffer): string {
  const whole = Buffer.from(bytes.subarray(0, bytes.length & ~1));
  return whole.swap16().toString('utf16le');
}
