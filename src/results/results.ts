import { Batcher } from "../../base/batches.ts";
import { MekabuError } from "../../base/errors.ts";
import type { ResultBackend, StoredRecord } from "./backend.ts";
import { isFinal, type RecordCodec, type TaskRecord } from "./record.ts";

/** A notice can be lost unseen, on a socket that is half open. So waiters also look for themselves this often. */
const POLL_MILLIS = 2000;

interface Waiter {
  resolve(record: TaskRecord): void;
  reject(error: unknown): void;
}

interface Watch {
  readonly waiters: Set<Waiter>;
  readonly stop: () => void;
  reading: boolean;
  /** A reason to look came while a read was in flight, which may have been too early. */
  stale: boolean;
}

/** An app's results: reads and writes in batches, and one watch for all who wait for the same task. */
export class Results {
  readonly #backend: ResultBackend;
  readonly #codec: RecordCodec;
  readonly #watches = new Map<string, Watch>();
  readonly #reads = new Batcher((ids: string[]) => this.#backend.read(ids));
  readonly #writes = new Batcher(async (records: StoredRecord[]) => {
    await this.#backend.write(records);
    return [] as undefined[];
  });
  #poll: NodeJS.Timeout | undefined;
  #closed: MekabuError | undefined;

  constructor(backend: ResultBackend, codec: RecordCodec) {
    this.#backend = backend;
    this.#codec = codec;
  }

  /** Throws at once if the value cannot be serialized. A final state is never replaced. */
  store(record: TaskRecord, portable: boolean): Promise<void> {
    if (this.#closed) return Promise.reject(this.#closed);
    return this.#writes.add({
      id: record.id,
      final: isFinal(record.state),
      body: this.#codec.encode(record, portable),
    });
  }

  async read(id: string): Promise<TaskRecord> {
    if (this.#closed) throw this.#closed;
    return this.#codec.decode(id, await this.#reads.add(id));
  }

  async forget(id: string): Promise<void> {
    if (this.#closed) throw this.#closed;
    await this.#backend.forget(id);
  }

  /** Waits for a final state, through any outage of the backend, until `cancel` is called. */
  wait(id: string): { readonly record: Promise<TaskRecord>; cancel(): void } {
    if (this.#closed) throw this.#closed;
    const watch = this.#watches.get(id) ?? this.#watch(id);
    let waiter: Waiter;
    const record = new Promise<TaskRecord>((resolve, reject) => {
      waiter = { resolve, reject };
      watch.waiters.add(waiter);
    });
    const cancel = (): void => {
      if (watch.waiters.delete(waiter) && watch.waiters.size === 0) this.#end(id, watch, () => {});
    };
    return { record, cancel };
  }

  async close(): Promise<void> {
    const closed = new MekabuError("CLOSED", "The app is closed.");
    this.#closed ??= closed;
    for (const [id, watch] of this.#watches) this.#end(id, watch, (waiter) => waiter.reject(closed));
    await this.#backend.close();
  }

  #watch(id: string): Watch {
    const stop = this.#backend.watch(id, (body) => (body ? this.#heard(id, watch, body) : void this.#look(id, watch)));
    const watch: Watch = { waiters: new Set(), stop, reading: false, stale: false };
    this.#watches.set(id, watch);
    this.#poll ??= setInterval(() => {
      for (const [id, watch] of this.#watches) void this.#look(id, watch);
    }, POLL_MILLIS);
    return watch;
  }

  async #look(id: string, watch: Watch): Promise<void> {
    watch.stale = true;
    if (watch.reading) return;
    watch.reading = true;
    while (watch.stale && watch.waiters.size > 0) {
      watch.stale = false;
      try {
        this.#heard(id, watch, await this.#reads.add(id));
      } catch (error) {
        if (!(error as MekabuError).retryable) this.#end(id, watch, (waiter) => waiter.reject(error));
      }
    }
    watch.reading = false;
  }

  #heard(id: string, watch: Watch, body: Buffer | undefined): void {
    try {
      const record = this.#codec.decode(id, body);
      if (isFinal(record.state)) this.#end(id, watch, (waiter) => waiter.resolve(record));
    } catch (error) {
      this.#end(id, watch, (waiter) => waiter.reject(error));
    }
  }

  #end(id: string, watch: Watch, tell: (waiter: Waiter) => void): void {
    if (this.#watches.get(id) !== watch) return;
    this.#watches.delete(id);
    watch.stop();
    for (const waiter of watch.waiters) tell(waiter);
    watch.waiters.clear();
    if (this.#watches.size > 0) return;
    clearInterval(this.#poll);
    this.#poll = undefined;
  }
}
