import { DosFsError } from '../../device/errors.js';
import { NO_LABEL } from './boot-fields.js';
import type { CodePage } from './code-page.js';
import { SHORT_NAME_BYTES } from './directory-entry.js';
import { isValidShortName, joinShortName } from './short-name.js';

/** A label's 11 bytes as the boot sector holds them, one character for each. Empty means none. */
export function encodeLabel(label: string, codePage: CodePage): string | undefined {
  if (label.trim() === '') return undefined;
  const refuse = (reason: string): DosFsError =>
    new DosFsError('EINVAL', `the label "${label}" ${reason}`);
  const bytes = codePage.encode(label)?.padEnd(SHORT_NAME_BYTES);
  if (!bytes) throw refuse(`has a character that code page ${codePage.number} lacks`);
  if (bytes.length > SHORT_NAME_BYTES) throw refuse(`is longer than ${SHORT_NAME_BYTES} bytes`);
  if (!isValidShortName(labelEntryName(bytes), codePage)) {
    throw refuse('may not start with a space, or contain any of "*+,./:;<=>?[\\]|');
  }
  return bytes === NO_LABEL ? undefined : bytes;
}

/** The same bytes as the root directory holds them. */
export function labelEntryName(bytes: string): string {
  return joinShortName(bytes.slice(0, 8), bytes.slice(8));
}

export function decodeLabel(bytes: string | undefined, codePage: CodePage): string | undefined {
  if (bytes === undefined || bytes === NO_LABEL) return undefined;
  return codePage.decode(bytes).replace(/[ \0]+$/, '') || undefined;
}
