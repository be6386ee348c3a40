/**
 * Remembers the results of loads, up to a total weight, and forgets the longest unused first.
 * A load in flight is shared and weighs 1; one that fails is not remembered. The newest result
 * always stays, however heavy.
 */
export class RecentlyUsed<Key, Value> {
  readonly #slots = new Map<Key, { value: Promise<Value>; weight: number }>();
  #weight = 0;

  constructor(
    private readonly capacity: number,
    private readonly weigh: (value: Value) => number = () => 1,
  ) {}

  get(key: Key, load: () => Promise<Value>): Promise<Value> {
    const slot = this.#slots.get(key);
    if (slot) {
      this.#put(key, slot.value, slot.weight);
      return slot.value;
    }
    const value = load();
    this.#put(key, value, 1);
    value.then(
      (loaded) => this.#put(key, value, this.weigh(loaded)),
      () => this.#forget(key),
    );
    return value;
  }

  #put(key: Key, value: Promise<Value>, weight: number): void {
    this.#forget(key);
    this.#slots.set(key, { value, weight });
    this.#weight += weight;
    if (this.#weight <= this.capacity) return;
    for (const oldest of this.#slots.keys()) {
      if (this.#weight <= this.capacity || oldest === key) break;
      this.#forget(oldest);
    }
  }

  #forget(key: Key): void {
    this.#weight -= this.#slots.get(key)?.weight ?? 0;
    this.#slots.delete(key);
  }
}
