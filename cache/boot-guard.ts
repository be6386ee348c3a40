import { readBytes, SECTOR_BYTES } from '../device/block-device.js';
import type { Log } from '../device/log.js';
import { KiB } from '../device/sizes.js';
import { Turns } from '../device/turns.js';
import type { Fetcher } from './fetcher.js';
import type { KnownVolume } from './known-volume.js';
import type { Policy } from './policy.js';
import { bytesIn, intersect, merge, type Span, split, subtract } from './spans.js';
import type { VolumeMap } from './volume-map.js';
import type { WriteBack } from './write-back.js';
import type { Writer } from './writer.js';

const COPY_BYTES = 256 * KiB;

/**
 * Changes to boot sectors and partition tables. They take turns and renew the map, and they keep
 * the rule that mirrors lag only while the dirty bit is durable: deferral starts after the flush
 * that stores the bit, and ends with a flush before anything that could remove it.
 */
export class BootGuard {
  readonly #turns = new Turns();

  constructor(
    private readonly map: VolumeMap,
    private readonly fetcher: Fetcher,
    private readonly writer: Writer,
    private readonly writeBack: WriteBack,
    private readonly policy: Policy,
    private readonly log: Log,
  ) {}

  write(offset: number, data: Buffer): Promise<void> {
    const whole = { start: offset, end: offset + data.length };
    const writeAll = async (spans: Span[]): Promise<void> => {
      for (const span of spans) await this.writer.write(span.start, bytesIn(span, data, offset));
    };
    return this.change(whole, async () => {
      const cleaned = this.map.volumes.filter((volume) => volume.isCleanedBy(offset, data));
      const bootSectors = merge(cleaned.map(({ boot }) => intersect(boot, whole)));
      await writeAll(subtract(whole, bootSectors));
      if (cleaned.length === 0) return;

      // This is an unmount, and Linux sends no FLUSH with it.
      for (const volume of cleaned) await this.#mendMirrors(volume);
      await this.writeBack.flush();
      await writeAll(bootSectors);
      await this.writeBack.flush();
    });
  }

  change(span: Span, apply: () => Promise<void>): Promise<void> {
    return this.#inTurn(async () => {
      const flagged = this.map.affectedBy(span).filter((volume) => volume.isFlagged);
      try {
        if (flagged.length > 0) await this.#catchUp(flagged);
        await apply();
      } finally {
        await this.map.renew();
      }
    });
  }

  /** Makes everything durable, mirrors included. Deferral then goes on as the settings say. */
  settle(): Promise<void> {
    return this.#inTurn(() => this.#catchUp(this.map.volumes));
  }

  #inTurn(job: () => Promise<void>): Promise<void> {
    return this.#turns.take(async () => {
      await job();
      // A store that fails here leaves the mirrors in step, and will fail the next flush too.
      for (const volume of this.map.volumes)
        await this.#tryDeferring(volume).catch(() => undefined);
    });
  }

  #catchUp(volumes: readonly KnownVolume[]): Promise<void> {
    for (const { mirrors } of volumes) mirrors.stopDeferring();
    return this.writeBack.flush();
  }

  async #tryDeferring(volume: KnownVolume): Promise<void> {
    const { mirrors, boot, bootChanges } = volume;
    if (!this.policy.defersMirrors || !volume.isFlagged || mirrors.state !== 'in-step') return;
    const bootSector = await readBytes(this.fetcher, boot.start, SECTOR_BYTES);
    await this.writeBack.flush();
    if (volume.dirtyBitIn(bootSector) && volume.bootChanges === bootChanges) {
      mirrors.startDeferring();
    }
  }

  /** A client that calls a volume clean vouches for the primary FAT, so that is the good copy. */
  async #mendMirrors({ mirrors, geometry }: KnownVolume): Promise<void> {
    if (mirrors.state !== 'left-alone') return;
    for (const part of split(mirrors.primary, COPY_BYTES)) {
      const primary = await readBytes(this.fetcher, part.start, part.end - part.start);
      for (let copy = 1; copy < geometry.fatCount; copy++) {
        const start = part.start + copy * geometry.fatSize;
        const mirror = await readBytes(this.fetcher, start, primary.length);
        for (const sector of split({ start, end: start + primary.length }, SECTOR_BYTES)) {
          const good = bytesIn(sector, primary, start);
          if (good.equals(bytesIn(sector, mirror, start))) continue;
          while (!this.writeBack.hasRoom(1)) await this.writeBack.progress();
          if (!mirrors.wasWritten(sector.start)) await this.writer.write(sector.start, good);
        }
      }
    }
    this.log.info('A client marked the volume clean, so its mirror FATs now follow the primary.');
  }
}
