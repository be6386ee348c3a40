import { setTimeout as sleep } from 'node:timers/promises';

/** Waits, but not past an abort. */
export async function pause(milliseconds: number, signal: AbortSignal): Promise<void> {
  await sleep(Math.max(0, milliseconds), undefined, { signal }).catch(() => undefined);
}
