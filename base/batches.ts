/** Consecutive slices of at most `size` items. */
export function chunks<T>(items: readonly T[], size: number): (readonly T[])[] {
  if (items.length <= size) return items.length > 0 ? [items] : [];
  return Array.from({ length: Math.ceil(items.length / size) }, (_, i) => items.slice(i * size, (i + 1) * size));
}

/** Calls `run` for all groups at once, and puts each group's answers back in the places of its items. */
export async function inGroups<T, K, R>(
  items: readonly T[],
  keyOf: (item: T) => K,
  run: (key: K, group: readonly T[]) => Promise<R[]>,
): Promise<R[]> {
  const places = new Map<K, number[]>();
  items.forEach((item, place) => {
    const key = keyOf(item);
    const group = places.get(key);
    if (group) group.push(place);
    else places.set(key, [place]);
  });
  const answers = new Array<R>(items.length);
  await Promise.all(
    Array.from(places, async ([key, group]) => {
      const results = await run(key, places.size === 1 ? items : group.map((place) => items[place] as T));
      group.forEach((place, i) => {
        answers[place] = results[i] as R;
      });
    }),
  );
  return answers;
}

interface Call<T, R> {
  readonly item: T;
  resolve(answer: R): void;
  reject(error: unknown): void;
}

/** Lets the calls made in one turn of the event loop share a round trip. */
export class Batcher<T, R> {
  readonly #send: (items: T[]) => Promise<readonly (R | Error)[]>;
  readonly #size: number;
  readonly #inFlight = new Set<Promise<void>>();
  #calls: Call<T, R>[] = [];

  /** `send` answers for each item; an Error in an item's place fails that call alone. */
  constructor(send: (items: T[]) => Promise<readonly (R | Error)[]>, size = 1000) {
    this.#send = send;
    this.#size = size;
  }

  add(item: T): Promise<R> {
    return new Promise((resolve, reject) => {
      const waiting = this.#calls.push({ item, resolve, reject });
      if (waiting === this.#size) this.#flush();
      else if (waiting === 1) setImmediate(() => this.#flush());
    });
  }

  /** Resolves once every call made so far has its answer. */
  async drain(): Promise<void> {
    this.#flush();
    await Promise.all(this.#inFlight);
  }

  #flush(): void {
    if (this.#calls.length === 0) return;
    const flight = this.#answer(this.#calls).then(() => void this.#inFlight.delete(flight));
    this.#inFlight.add(flight);
  }

  async #answer(calls: Call<T, R>[]): Promise<void> {
    this.#calls = [];
    try {
      const answers = await this.#send(calls.map((call) => call.item));
      calls.forEach((call, i) => {
        const answer = answers[i] as R | Error;
        if (answer instanceof Error) call.reject(answer);
        else call.resolve(answer);
      });
    } catch (error) {
      for (const call of calls) call.reject(error);
    }
  }
}
