import { randomUUID } from "node:crypto";
import type { QueueSpec } from "../entities.ts";
import type { Presence } from "./store.ts";
import type { Topology } from "./topology.ts";

interface Attendance {
  readonly queue: string;
  readonly spec: QueueSpec | undefined;
}

/**
 * Ends exclusive, auto-delete and expiring queues. Each has a deadline that its users keep pushing back, so that the
 * queues of a dead process go too.
 */
export class Lifetimes {
  readonly #presence: Presence;
  readonly #topology: Topology;
  readonly #lease: number;
  readonly #owned = new Map<string, QueueSpec>();
  readonly #consumers = new Map<string, Attendance>();

  constructor(presence: Presence, topology: Topology, lease: number) {
    this.#presence = presence;
    this.#topology = topology;
    this.#lease = lease;
  }

  /** A declaration or a get counts as use. */
  async used(spec: QueueSpec): Promise<void> {
    if (spec.exclusive) this.#owned.set(spec.name, spec);
    if (spec.exclusive || spec.expires !== undefined) {
      await this.#presence.expireIn(spec.name, spec.expires ?? this.#lease);
    }
  }

  deleted(queue: string): void {
    this.#owned.delete(queue);
  }

  /** Counts a consumer until the function that it returns is called. */
  async attend(queue: string, spec: QueueSpec | undefined): Promise<() => Promise<void>> {
    const id = randomUUID();
    await this.#renewConsumer(id, { queue, spec });
    this.#consumers.set(id, { queue, spec });
    return () => this.#leave(id);
  }

  /** Renews all that this session uses, then deletes what others left behind. */
  async beat(): Promise<void> {
    await Promise.all([
      ...Array.from(this.#consumers, ([id, attendance]) => this.#renewConsumer(id, attendance)),
      ...Array.from(this.#owned.values(), (spec) => (spec.expires === undefined ? this.used(spec) : undefined)),
    ]);
    for (const queue of await this.#presence.overdue()) {
      if (!(await this.#topology.findQueue(queue))) await this.#topology.deleteQueue(queue);
    }
  }

  async close(): Promise<void> {
    for (const id of this.#consumers.keys()) await this.#leave(id);
    for (const name of this.#owned.keys()) {
      // The name may have passed to another client, whose queue `remove` refuses to delete.
      if ((await this.#topology.findQueue(name))?.record?.owner) {
        await this.#topology.remove({ kind: "queue", name }).catch(() => {});
      }
    }
  }

  async #renewConsumer(id: string, { queue, spec }: Attendance): Promise<void> {
    const temporary = spec?.autoDelete || spec?.expires !== undefined;
    await Promise.all([
      this.#presence.attend(queue, id, this.#lease),
      temporary && this.#presence.expireIn(queue, this.#lease + (spec.autoDelete ? 0 : (spec.expires ?? 0))),
    ]);
  }

  async #leave(id: string): Promise<void> {
    const attendance = this.#consumers.get(id);
    if (!attendance) return;
    this.#consumers.delete(id);
    const { queue, spec } = attendance;
    await this.#presence.attend(queue, id, 0);
    if (!spec?.autoDelete) return spec && this.used(spec);
    if ((await this.#topology.findQueue(queue))?.stats.consumers !== 0) return;
    this.deleted(queue);
    await this.#topology.deleteQueue(queue);
  }
}
