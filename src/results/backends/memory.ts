import { checkKeys } from "../../../base/options.ts";
import type { BackendContext, ResultBackend, StoredRecord } from "../backend.ts";

interface Shelf {
  /** In the order of writing, which is near enough the order of expiry. */
  readonly records: Map<string, StoredRecord & { readonly expiresAt: number }>;
  readonly watchers: Map<string, Set<(body?: Buffer) => void>>;
  nextSweep: number;
}

const shelves = new Map<string, Shelf>();

/** `memory://name`: all apps of a process that use one name share their results. */
export class MemoryBackend implements ResultBackend {
  readonly #shelf: Shelf;
  readonly #expires: number;

  constructor({ urls: [url], options, expires }: BackendContext) {
    checkKeys("The memory backend", options, {});
    const name = `${url.host}:${url.port}/${url.path}`;
    this.#shelf = shelves.get(name) ?? { records: new Map(), watchers: new Map(), nextSweep: 0 };
    shelves.set(name, this.#shelf);
    this.#expires = expires;
  }

  async write(batch: readonly StoredRecord[]): Promise<void> {
    const { records, watchers } = this.#shelf;
    this.#sweep();
    for (const record of batch) {
      if (this.#find(record.id)?.final) continue;
      records.delete(record.id);
      records.set(record.id, { ...record, expiresAt: Date.now() + this.#expires });
      for (const listener of watchers.get(record.id) ?? []) listener(record.body);
    }
  }

  async read(ids: readonly string[]): Promise<(Buffer | undefined)[]> {
    return ids.map((id) => this.#find(id)?.body);
  }

  async forget(id: string): Promise<void> {
    this.#shelf.records.delete(id);
  }

  watch(id: string, listener: (body?: Buffer) => void): () => void {
    const { watchers } = this.#shelf;
    const listeners = watchers.get(id) ?? new Set();
    watchers.set(id, listeners.add(listener));
    queueMicrotask(listener);
    return () => {
      if (listeners.delete(listener) && listeners.size === 0) watchers.delete(id);
    };
  }

  async close(): Promise<void> {}

  #find(id: string): StoredRecord | undefined {
    const record = this.#shelf.records.get(id);
    return record && record.expiresAt > Date.now() ? record : undefined;
  }

  #sweep(): void {
    const now = Date.now();
    if (now < this.#shelf.nextSweep) return;
    this.#shelf.nextSweep = now + 1000;
    for (const [id, { expiresAt }] of this.#shelf.records) {
      if (expiresAt > now) break;
      this.#shelf.records.delete(id);
    }
  }
}
