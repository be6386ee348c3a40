import { once } from 'node:events';
import { createServer } from 'node:net';
import { join as joinPath } from 'node:path';
import { scratch } from '../../support/images.js';
import { CMD, counted, join, OPT, RawSocket, REP, u16, u32, u64 } from './raw-peer.js';

export const GREETING = join('NBDMAGIC', 'IHAVEOPT', u16(3));
/** HAS_FLAGS, FLUSH, FUA, TRIM and WRITE_ZEROES. */
const USUAL_FLAGS = 0b1101101;

export const optionReply = (number, type, ...parts) =>
  join(u64(0x3e889045565a9), u32(number), u32(type), counted(join(...parts)));
export const simpleReply = ({ cookie }, error = 0, data = '') =>
  join(u32(0x67446698), u32(error), cookie, data);
export const chunkReply = ({ cookie }, type, done, ...parts) =>
  join(u32(0x668e33ef), u16(done ? 1 : 0), u16(type), cookie, counted(join(...parts)));

class Peer extends RawSocket {
  async option() {
    const header = await this.read(16);
    return { number: header.readUInt32BE(8), data: await this.read(header.readUInt32BE(12)) };
  }

  /** An ordinary handshake, with structured replies and base:allocation as context 9. */
  async handshake({ size = 65536, flags = USUAL_FLAGS, blockSizes } = {}) {
    this.send(GREETING);
    await this.read(4);
    for (let number; number !== OPT.GO; this.send(optionReply(number, REP.ACK))) {
      ({ number } = await this.option());
      const say = (type, ...parts) => this.send(optionReply(number, type, ...parts));
      if (number === OPT.SET_META_CONTEXT) say(REP.META_CONTEXT, u32(9), 'base:allocation');
      if (number === OPT.GO) say(REP.INFO, u16(0), u64(size), u16(flags));
      if (number === OPT.GO && blockSizes) say(REP.INFO, u16(3), ...blockSizes.map(u32));
    }
  }

  async request() {
    const header = await this.read(28);
    const [command, length] = [header.readUInt16BE(6), header.readUInt32BE(24)];
    if (command === CMD.DISC) throw new Error('the client has left');
    return {
      command,
      length,
      flags: header.readUInt16BE(4),
      cookie: header.subarray(8, 16),
      offset: Number(header.readBigUInt64BE(16)),
      data: await this.read(command === CMD.WRITE ? length : 0),
    };
  }

  /** Acknowledges every request, and adds it to `seen`. Reads give zeros. */
  async obey(seen = []) {
    for (;;) {
      const request = await this.request();
      seen.push(request);
      const data = Buffer.alloc(request.command === CMD.READ ? request.length : 0);
      this.send(simpleReply(request, 0, data));
    }
  }
}

/** Plays `script(peer, connectionNumber)` to each client, then hangs up. Gives the URI. */
export async function scriptedServer(t, script) {
  const sockets = [];
  const server = createServer({ allowHalfOpen: true }, async (socket) => {
    const peer = new Peer(socket);
    await script(peer, sockets.push(socket) - 1).catch(() => {});
    socket.end();
  });
  const path = joinPath(scratch(), 'nbd');
  await once(server.listen(path), 'listening');
  t.teardown(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return `nbd+unix:///?socket=${path}`;
}
