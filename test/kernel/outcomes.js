import { readFileSync } from 'node:fs';
import { join } from 'node:path';

/** Defines `note NAME COMMAND...` in a guest's script. It keeps a command's outcome for the test. */
export const NOTE = `
  note() {
    local name=$1 status=0
    shift
    "$@" >"$SHARED/$name.output" 2>&1 || status=$?
    echo $status >"$SHARED/$name.status"
  }`;

/** What `note NAME` kept: `{ status, output }`. */
export function outcome(shared, name) {
  const read = (part) => readFileSync(join(shared, `${name}.${part}`), 'utf8');
  return { status: Number(read('status')), output: read('output').trim() };
}
