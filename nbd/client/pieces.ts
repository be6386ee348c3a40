import type { Range } from '../../device/block-device.js';

const PIECES_IN_FLIGHT = 16;

function* pieces({ offset, length }: Range, most: number): Generator<Range> {
  for (let done = 0; done < length; done += most) {
    yield { offset: offset + done, length: Math.min(most, length - done) };
  }
}

/**
 * Works through `items` in order, several at once. After a failure it starts no more, but waits
 * for those begun, since they may be using the caller's buffer.
 */
export async function inParallel<T>(
  items: Iterator<T>,
  work: (item: T) => Promise<unknown>,
): Promise<void> {
  const failures: unknown[] = [];
  const worker = async (): Promise<void> => {
    while (failures.length === 0) {
      const next = items.next();
      if (next.done) return;
      await work(next.value).catch((error: unknown) => failures.push(error));
    }
  };
  await Promise.all(Array.from({ length: PIECES_IN_FLIGHT }, worker));
  if (failures.length > 0) throw failures[0];
}

/** Covers a range with pieces of at most `most` bytes. An empty range has none. */
export async function inPieces(
  range: Range,
  most: number,
  work: (piece: Range) => Promise<unknown>,
): Promise<void> {
  if (range.length > most) await inParallel(pieces(range, most), work);
  else if (range.length > 0) await work(range);
}

/** The part of `bytes`, which start at `offset` on the device, that lies in `piece`. */
export function slice(bytes: Buffer, offset: number, piece: Range): Buffer {
  return bytes.subarray(piece.offset - offset, piece.offset - offset + piece.length);
}
