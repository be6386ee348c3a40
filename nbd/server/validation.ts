import {
  changesData,
  Command,
  CommandFlag,
  commandName,
  MAX_PAYLOAD_BYTES,
  type WireErrorCode,
} from '../protocol.js';
import type { Request } from '../transmission-codec.js';
import type { Export, Terms } from './export.js';

export interface Refusal {
  readonly code: WireErrorCode;
  readonly message: string;
}

function invalid(message: string): Refusal {
  return { code: 'EINVAL', message };
}

/** The protocol lets FUA accompany any command, if only to be ignored. */
function allowedFlags(command: number, terms: Terms): number {
  const { FUA, DF, NO_HOLE, FAST_ZERO, REQ_ONE } = CommandFlag;
  if (command === Command.READ && terms.structuredReplies) return FUA | DF;
  if (command === Command.WRITE_ZEROES) return FUA | NO_HOLE | FAST_ZERO;
  return command === Command.BLOCK_STATUS ? FUA | REQ_ONE : FUA;
}

/** Says why a request may not reach the device, if there is a reason. */
export function validate(request: Request, served: Export, terms: Terms): Refusal | undefined {
  const { command, flags, offset, length } = request;
  if (command > Command.BLOCK_STATUS) return invalid(`command ${command} is not supported`);
  if (served.readOnly && changesData(command)) {
    return { code: 'EPERM', message: 'the export is read-only' };
  }
  if (flags !== 0 && flags & ~allowedFlags(command, terms)) {
    return invalid(`flags 0x${flags.toString(16)} do not go with ${commandName(command)}`);
  }
  if (command === Command.FLUSH) {
    return offset === 0 && length === 0 ? undefined : invalid('FLUSH takes no offset or length');
  }
  if (length === 0) return invalid('the length is zero');
  if (offset + length > served.device.size) {
    const writes = command === Command.WRITE || command === Command.WRITE_ZEROES;
    const message = `the request goes past the export's end at ${served.device.size} bytes`;
    return { code: writes ? 'ENOSPC' : 'EINVAL', message };
  }
  if (length > MAX_PAYLOAD_BYTES && (command === Command.READ || command === Command.WRITE)) {
    return invalid(`the largest ${commandName(command)} is ${MAX_PAYLOAD_BYTES} bytes`);
  }
  if (command === Command.BLOCK_STATUS && !terms.blockStatus) {
    return invalid('no metadata context was selected');
  }
  return undefined;
}
