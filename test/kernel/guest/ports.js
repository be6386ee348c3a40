import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';

const ACTION_PORT = 1;
const MAX_CONNECTIONS = 16;

/**
 * The guest's serial ports, as the host sees them. The first carries calls of `host`. Each of the
 * others carries one bridged connection and is never reused, so none can see another's bytes.
 */
export class Ports {
  /** The first error that an action threw. */
  failure;
  #listeners = [];
  #sockets = new Map();
  #nextPort = ACTION_PORT + 1;
  #actions;

  constructor(actions) {
    this.#actions = {
      ...actions,
      '.connect': (path) => this.#bridge(path),
      '.hang-up': (port) => void this.#sockets.get(Number(port)).end(),
    };
  }

  /** Listens in `folder`, and gives the arguments that make QEMU connect there. */
  async listen(folder) {
    const qemuArguments = ['-device', 'virtio-serial'];
    for (let port = ACTION_PORT; port <= ACTION_PORT + MAX_CONNECTIONS; port++) {
      const path = join(folder, `port${port}`);
      const listener = createServer((socket) => this.#accept(port, socket)).listen(path);
      this.#listeners.push(listener);
      await once(listener, 'listening');
      qemuArguments.push('-chardev', `socket,id=port${port},path=${path}`);
      qemuArguments.push('-device', `virtserialport,chardev=port${port},nr=${port}`);
    }
    return qemuArguments;
  }

  close() {
    for (const listener of this.#listeners) listener.close();
    for (const socket of this.#sockets.values()) socket.destroy();
  }

  #accept(port, socket) {
    this.#sockets.set(port, socket);
    socket.on('error', () => socket.destroy());
    if (port !== ACTION_PORT) return;
    createInterface(socket)
      .on('error', () => socket.destroy())
      .on('line', async (line) => socket.write(`${await this.#act(...line.split('\t'))}\n`));
  }

  async #act(name, ...words) {
    try {
      if (!Object.hasOwn(this.#actions, name)) throw new Error(`the test has no action "${name}"`);
      const answer = await this.#actions[name](...words);
      return ['string', 'number'].includes(typeof answer)
        ? `0 ${String(answer).replaceAll('\n', ' ')}`
        : '0';
    } catch (error) {
      this.failure ??= error;
      return '1';
    }
  }

  #bridge(path) {
    const port = this.#nextPort++;
    const guest = this.#sockets.get(port);
    if (!guest) throw new Error(`a guest can make only ${MAX_CONNECTIONS} bridged connections`);
    const server = connect(path).on('error', () => guest.destroy());
    guest.on('close', () => server.end().resume());
    guest.pipe(server).pipe(guest);
    return port;
  }
}
