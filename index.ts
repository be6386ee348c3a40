export type { BlockDevice } from './device/block-device.js';
export { DosFsError } from './device/errors.js';
