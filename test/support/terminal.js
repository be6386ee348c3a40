import { join } from 'node:path';
import { scratch } from './images.js';
import { must, run, until } from './programs.js';

/** Runs a shell command in a tmux of its own, which ends with the test. */
export async function openTerminal(t, command, { width = 80, height = 24, env = {} } = {}) {
  const own = ['-u', '-f', '/dev/null', '-S', join(scratch(), 'tmux')];
  const options = { env: { ...process.env, NO_COLOR: '', SHELL: '/bin/sh', ...env } };
  const tmux = (...args) => must('tmux', [...own, ...args], options);
  t.teardown(() => run('tmux', [...own, 'kill-server']));
  const script = `export TERM=tmux-256color; ${command}; echo "exit status $?"; exec cat`;
  await tmux('new-session', '-d', '-x', width, '-y', height, script);

  const screen = (...flags) => tmux('capture-pane', '-p', ...flags);
  return {
    screen,
    press: (...keys) => tmux('send-keys', ...keys),
    resize: (columns, rows) => tmux('resize-window', '-x', columns, '-y', rows),
    describe: async (format) => (await tmux('display-message', '-p', format)).trim(),
    /** Resolves to the screen once it matches. */
    async shows(pattern) {
      let text;
      await until(async () => pattern.test((text = await screen()))).catch(() => {
        throw new Error(`the screen never showed ${pattern}:\n${text}`);
      });
      return text;
    },
  };
}
