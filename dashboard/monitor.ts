import { once } from 'node:events';
import { resolve } from 'node:path';
import { DosFsError, errorMessage } from '../device/errors.js';
import type { Log } from '../device/log.js';
import { advertise, defaultControlPath } from './control/instances.js';
import type { Request } from './control/protocol.js';
import { type Channel, serveControl } from './control/server.js';
import type { Meter, Side } from './meter.js';
import { type CacheReport, type Identity, type Status, trafficOf, type Tuning } from './status.js';

/** A running server or mount, as the dashboard is handed it. */
export interface Subject {
  readonly identity: Omit<Identity, 'control' | 'metrics'>;
  readonly meters: Record<Side, Meter>;
  connections(): number;
  cache(): CacheReport;
  tune(changes: Tuning): Promise<void>;
  settle(): Promise<void>;
}

export interface MonitorOptions {
  readonly control?: string;
}

/** Shows a server or mount to the outside, through its control socket and its metrics. */
export class Monitor {
  readonly #subject: Subject;
  readonly #log: Log;
  readonly #control: string;
  readonly #stops: (() => Promise<void> | void)[] = [];
  /** Aborted once the store is closed. */
  readonly #ended = new AbortController();
  #failure: Error | undefined;

  private constructor(subject: Subject, control: string, log: Log) {
    this.#subject = subject;
    this.#control = control;
    this.#log = log;
  }

  static async start(subject: Subject, options: MonitorOptions, log: Log): Promise<Monitor> {
    const monitor = new Monitor(subject, resolve(options.control ?? defaultControlPath()), log);
    await monitor.#listen(options.control !== undefined);
    return monitor;
  }

  /** Call it once the store is closed, with the reason if that failed. */
  async close(failure?: Error): Promise<void> {
    this.#failure = failure;
    this.#ended.abort();
    await Promise.all(this.#stops.splice(0).map(async (stop) => stop()));
  }

  async #listen(elsewhere: boolean): Promise<void> {
    this.#stops.push(await serveControl(this.#control, this.#answer.bind(this), this.#log));
    try {
      if (elsewhere) this.#stops.push(advertise(this.#control));
    } catch (error) {
      this.#log.warn(`Other commands will need --control to find this one: ${errorMessage(error)}`);
    }
  }

  #status(): Status {
    const subject = this.#subject;
    return {
      ...subject.identity,
      control: this.#control,
      pid: process.pid,
      uptimeSeconds: process.uptime(),
      connections: subject.connections(),
      cache: subject.cache(),
      client: trafficOf(subject.meters.client.reading()),
      store: trafficOf(subject.meters.store.reading()),
    };
  }

  async #answer(request: Request, channel: Channel): Promise<void> {
    switch (request.command) {
      case 'status':
        return channel.send([this.#status()]);
      case 'tune':
        await this.#subject.tune(request.changes);
        return channel.send([this.#status()]);
      case 'settle':
        await this.#subject.settle();
        return channel.send([this.#status()]);
      case 'wait':
        return this.#reportEnd(channel);
      default:
        throw new DosFsError('ENOTSUP', `this server cannot ${request.command}`);
    }
  }

  async #reportEnd(channel: Channel): Promise<void> {
    await channel.send(['running']);
    const over = AbortSignal.any([channel.signal, this.#ended.signal]);
    if (!over.aborted) await once(over, 'abort');
    if (this.#failure) throw this.#failure;
    await channel.send(['closed']);
  }
}
