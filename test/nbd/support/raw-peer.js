// The protocol spelled out a second time, so that the tests do not trust the codecs under test.
import { once } from 'node:events';
import { connect } from 'node:net';

export const OPT = {
  EXPORT_NAME: 1,
  ABORT: 2,
  LIST: 3,
  STARTTLS: 5,
  INFO: 6,
  GO: 7,
  STRUCTURED_REPLY: 8,
  LIST_META_CONTEXT: 9,
  SET_META_CONTEXT: 10,
  EXTENDED_HEADERS: 11,
};
export const REP = {
  ACK: 1,
  SERVER: 2,
  INFO: 3,
  META_CONTEXT: 4,
  UNSUP: 0x80000001,
  POLICY: 0x80000002,
  INVALID: 0x80000003,
  TLS_REQD: 0x80000005,
  UNKNOWN: 0x80000006,
  TOO_BIG: 0x80000009,
};
export const CMD = { READ: 0, WRITE: 1, DISC: 2, FLUSH: 3, TRIM: 4, CACHE: 5, ZERO: 6, STATUS: 7 };
export const FLAG = { FUA: 1, NO_HOLE: 2, DF: 4, REQ_ONE: 8, FAST_ZERO: 16 };
export const ERR = { EPERM: 1, EIO: 5, EINVAL: 22, ENOSPC: 28, ENOTSUP: 95, ESHUTDOWN: 108 };

const uint = (bytes) => (value) => Buffer.from(value.toString(16).padStart(2 * bytes, '0'), 'hex');
export const [u16, u32, u64] = [2, 4, 8].map(uint);
export const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
export const counted = (text) => join(u32(Buffer.byteLength(text)), text);

export function option(number, ...parts) {
  return join('IHAVEOPT', u32(number), counted(join(...parts)));
}

export function request({ command, flags = 0, cookie = 1, offset = 0, data = '', length }) {
  const header = [u32(0x25609513), u16(flags), u16(command), u64(cookie), u64(offset)];
  return join(...header, u32(length ?? data.length), data);
}

/** A socket that reads only when asked to, and exactly as much. */
export class RawSocket {
  constructor(socket) {
    this.socket = socket.on('error', () => {});
    this.closed = new Promise((resolve) => socket.on('close', resolve));
    for (const event of ['readable', 'close']) socket.on(event, () => this.wake?.());
  }

  send(...parts) {
    this.socket.write(join(...parts));
  }

  async read(length) {
    if (length === 0) return Buffer.alloc(0);
    for (;;) {
      const bytes = this.socket.read(length);
      if (bytes?.length === length) return bytes;
      if (bytes || this.socket.destroyed) throw new Error('the peer closed the connection');
      await new Promise((resolve) => (this.wake = resolve));
    }
  }

  /** Waits for the peer to close, and gives how many bytes it sent first. */
  async drain() {
    let count = 0;
    this.socket.removeAllListeners('readable');
    this.socket.on('data', (chunk) => (count += chunk.length)).resume();
    await this.closed;
    return count;
  }
}

export class RawClient extends RawSocket {
  #readLengths = new Map();

  /** Connects and answers the greeting. */
  static async greet(t, address, flags = 3) {
    const client = new RawClient(connect(address));
    t.teardown(() => client.socket.destroy());
    await once(client.socket, 'connect');
    client.greeting = await client.read(18);
    client.send(u32(flags));
    return client;
  }

  /** Goes all the way to transmission. */
  static async open(t, address, { structured = true, blockStatus = structured } = {}) {
    const client = await RawClient.greet(t, address);
    if (structured) await client.ask(OPT.STRUCTURED_REPLY);
    if (blockStatus) await client.contexts(OPT.SET_META_CONTEXT, 'base:allocation');
    await client.go();
    return client;
  }

  /** Gives the final reply to an option, with the `earlier` ones. */
  async ask(number, ...parts) {
    this.send(option(number, ...parts));
    const earlier = [];
    for (;;) {
      const header = await this.read(20);
      if (!header.subarray(0, 12).equals(join(u64(0x3e889045565a9), u32(number)))) {
        throw new Error(`bad option reply ${header.toString('hex')}`);
      }
      const type = header.readUInt32BE(12);
      const data = await this.read(header.readUInt32BE(16));
      if (type === REP.ACK || type >= 2 ** 31) return { type, message: `${data}`, earlier };
      earlier.push({ type, data });
    }
  }

  go(name = '') {
    return this.ask(OPT.GO, counted(name), u16(0));
  }

  contexts(number, ...queries) {
    return this.ask(number, counted(''), u32(queries.length), ...queries.map(counted));
  }

  submit(...requests) {
    for (const { command, cookie = 1, length } of requests) {
      this.#readLengths.set(BigInt(cookie), command === CMD.READ ? length : 0);
    }
    this.send(...requests.map(request));
  }

  /** The next reply: `{ cookie, error, structured }`, and `data`, `message` or `extents`. */
  async reply() {
    const header = await this.read(16);
    const cookie = header.readBigUInt64BE(8);
    if (header.readUInt32BE() === 0x67446698) {
      const error = header.readUInt32BE(4);
      const data = await this.read(error ? 0 : (this.#readLengths.get(cookie) ?? 0));
      return { cookie, structured: false, error, data };
    }
    if (!header.subarray(0, 6).equals(join(u32(0x668e33ef), u16(1)))) {
      throw new Error(`bad reply ${header.toString('hex')}`);
    }
    const payload = await this.read((await this.read(4)).readUInt32BE());
    return { cookie, structured: true, error: 0, ...chunk(header.readUInt16BE(6), payload) };
  }

  call(fields) {
    this.submit(fields);
    return this.reply();
  }
}

function chunk(type, payload) {
  if (type === 1) return { offset: Number(payload.readBigUInt64BE()), data: payload.subarray(8) };
  if (type === 0x8001) {
    const message = payload.toString('utf8', 6, 6 + payload.readUInt16BE(4));
    return { error: payload.readUInt32BE(), message };
  }
  if (type !== 5) throw new Error(`unexpected chunk type ${type}`);
  const extents = [];
  for (let at = 4; at < payload.length; at += 8) {
    extents.push([payload.readUInt32BE(at), payload.readUInt32BE(at + 4)]);
  }
  return { context: payload.readUInt32BE(), extents };
}
