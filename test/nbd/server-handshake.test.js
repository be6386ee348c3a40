import t from 'tap';
import { until } from '../support/programs.js';
import { CMD, counted, ERR, join, OPT, option, RawClient, REP } from './support/raw-peer.js';
import { u16, u32, u64 } from './support/raw-peer.js';
import { filledDevice, MiB, serve } from './support/served.js';

const { address, logged } = await serve(t, filledDevice(), { name: 'disk' });
const READ = { command: CMD.READ, length: 512 };
const WRITABLE_FLAGS = 0b1101_0110_1101;

t.test('the greeting is fixed newstyle', async (t) => {
  const client = await RawClient.greet(t, address);
  t.same(client.greeting, join('NBDMAGIC', 'IHAVEOPT', u16(3)));
});

t.test('EXPORT_NAME is answered with padding unless the client declined it', async (t) => {
  for (const [flags, padding] of [0, 1, 3].map((flags) => [flags, flags === 3 ? 0 : 124])) {
    const client = await RawClient.greet(t, address, flags);
    client.send(option(OPT.EXPORT_NAME, 'disk'));
    const expected = join(u64(MiB), u16(WRITABLE_FLAGS), Buffer.alloc(padding));
    t.same(await client.read(expected.length), expected);
    t.match(await client.call(READ), { error: 0, structured: false });
  }
});

t.test('LIST names the export', async (t) => {
  const client = await RawClient.greet(t, address);
  t.same((await client.ask(OPT.LIST)).earlier, [{ type: REP.SERVER, data: counted('disk') }]);
});

t.test('INFO gives what is asked and known, and the handshake goes on', async (t) => {
  const client = await RawClient.greet(t, address);
  const { earlier } = await client.ask(OPT.INFO, counted(''), ...[3, 1, 999, 3].map(u16));
  t.same(
    earlier.map(({ data }) => data),
    [
      join(u16(0), u64(MiB), u16(WRITABLE_FLAGS)),
      join(u16(1), 'disk'),
      join(u16(3), u32(1), u32(4096), u32(32 * MiB)),
    ],
  );
  await client.ask(OPT.STRUCTURED_REPLY);
  const [{ data }] = (await client.go('disk')).earlier;
  t.equal(data.readUInt16BE(10), WRITABLE_FLAGS | 0x80, 'DF comes with structured replies');
});

t.test('ABORT is acknowledged, whatever it carries, and ends the connection', async (t) => {
  const client = await RawClient.greet(t, address);
  t.equal((await client.ask(OPT.ABORT, 'junk')).type, REP.ACK);
  t.equal(await client.drain(), 0);
});

t.test('contexts are listed by wildcard, but selected only by name', async (t) => {
  const client = await RawClient.greet(t, address);
  await client.ask(OPT.STRUCTURED_REPLY);
  const found = async (...args) =>
    (await client.contexts(...args)).earlier.map(({ data }) => `${data.subarray(4)}`);
  const { LIST_META_CONTEXT: LIST, SET_META_CONTEXT: SET } = OPT;
  t.same(await found(LIST), ['base:allocation']);
  t.same(await found(LIST, 'base:', 'base:allocation'), ['base:allocation']);
  t.same(await found(LIST, 'qemu:', 'base:other'), []);
  t.same(await found(SET), []);
  t.same(await found(SET, 'base:'), []);
  t.same(await found(SET, 'x-y:z', 'base:allocation'), ['base:allocation']);
  t.equal((await client.ask(SET, 'bad')).type, REP.INVALID);
  await client.go();
  const { error } = await client.call({ command: CMD.STATUS, length: 1 });
  t.equal(error, ERR.EINVAL, 'a failed SET selects nothing');
});

const LONG = Buffer.alloc(65537);
const REFUSED = {
  'extended headers': [REP.UNSUP, OPT.EXTENDED_HEADERS],
  'an unknown option with data': [REP.UNSUP, 0xffffffff, 'data'],
  'an unknown option with too much data': [REP.UNSUP, 99, LONG],
  'a known option with too much data': [REP.TOO_BIG, OPT.GO, LONG],
  'LIST with data': [REP.INVALID, OPT.LIST, 'x'],
  'STRUCTURED_REPLY with data': [REP.INVALID, OPT.STRUCTURED_REPLY, 'x'],
  'STARTTLS when TLS is off': [REP.POLICY, OPT.STARTTLS],
  'GO with no data': [REP.INVALID, OPT.GO],
  'GO with a name longer than the option': [REP.INVALID, OPT.GO, u32(0xffffffff), u16(0)],
  'GO with a name over 4096 bytes': [REP.INVALID, OPT.GO, counted('x'.repeat(4097)), u16(0)],
  'GO with too few requests': [REP.INVALID, OPT.GO, counted(''), u16(2), u16(3)],
  'GO with bytes left over': [REP.INVALID, OPT.GO, counted(''), u16(0), 'x'],
  'GO to an unknown export': [REP.UNKNOWN, OPT.GO, counted('other'), u16(0)],
  'INFO on an unknown export': [REP.UNKNOWN, OPT.INFO, counted('other'), u16(0)],
  'SET_META_CONTEXT too early': [REP.INVALID, OPT.SET_META_CONTEXT, counted(''), u32(0)],
  'four billion queries': [REP.INVALID, OPT.LIST_META_CONTEXT, counted(''), u32(0xffffffff)],
  "an unknown export's contexts": [REP.UNKNOWN, OPT.LIST_META_CONTEXT, counted('other'), u32(0)],
};

for (const [what, [type, ...sent]] of Object.entries(REFUSED)) {
  t.test(`${what} is refused with a message, and the handshake goes on`, async (t) => {
    const client = await RawClient.greet(t, address);
    t.match(await client.ask(...sent), { type, message: /\w+ \w+/, earlier: { length: 0 } });
    t.equal((await client.go()).type, REP.ACK);
    t.match(await client.call(READ), { error: 0, structured: false });
  });
}

const FATAL = {
  'an unknown client flag': [7, '', /unknown handshake flags/],
  'a wrong magic number': [3, 'GET / HTTP/1.1\r\n', /wrong magic number/],
  'an option of 4 GiB': [3, join('IHAVEOPT', u32(7), u32(0xffffffff)), /4294967295 bytes/],
  'EXPORT_NAME for an unknown export': [3, option(OPT.EXPORT_NAME, 'other'), /named "disk"/],
  'an endless run of options': [3, join(...Array(129).fill(option(99))), /more than 128 options/],
};

for (const [what, [flags, bytes, reason]] of Object.entries(FATAL)) {
  t.test(`${what} ends the connection, and the log says why`, async (t) => {
    const client = await RawClient.greet(t, address, flags);
    client.send(bytes);
    await client.drain();
    t.match(await until(() => logged.pop()), reason);
  });
}

t.test('a handshake has a time limit, and transmission has none', async (t) => {
  const { address, logged } = await serve(t, filledDevice(), { handshakeMs: 1000 });
  const prompt = await RawClient.open(t, address);
  const slow = await RawClient.greet(t, address);
  await slow.drain();
  t.match(await until(() => logged.pop()), /took too long/);
  t.equal((await prompt.call(READ)).error, 0);
});

t.test('at the connection limit, idle handshakes make way but clients do not', async (t) => {
  const { address, server } = await serve(t, filledDevice(), { maxConnections: 2 });
  const idle = await RawClient.greet(t, address);
  const clients = [await RawClient.open(t, address), await RawClient.open(t, address)];
  await idle.drain();
  await t.rejects(RawClient.open(t, address), /closed/);
  for (const client of clients) t.equal((await client.call(READ)).error, 0);
  clients[0].socket.destroy();
  await until(() => server.connections === 1);
  await t.resolves(RawClient.open(t, address));
});
