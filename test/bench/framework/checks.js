import assert from 'node:assert/strict';
import { assertClean } from '../../support/images.js';

/** Throws unless fsck.fat finds the image clean. */
export const checkClean = (image) => assertClean({ same: assert.deepEqual }, image);

/** Throws unless the bytes match, without printing megabytes of them. */
export function checkBytes(actual, expected, what) {
  assert.ok(actual.equals(expected), `${what} has the wrong bytes`);
}
