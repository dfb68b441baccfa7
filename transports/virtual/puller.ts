import { Bell } from "../../base/bell.ts";
import type { MekabuError } from "../../base/errors.ts";
import type { Delivery, SubscribeRequest } from "../contract.ts";
import type { Store } from "./store.ts";

/** How long a consumer that still holds messages waits for room for a whole batch. */
const ROOM_MILLIS = 50;

/** Turns a store's feed into a subscription: it asks for as many messages as prefetch leaves room for. */
export class Puller {
  readonly #stop = new AbortController();
  readonly #room = new Bell();
  readonly #done: Promise<void>;
  #unsettled = 0;

  /** `holders` learns which puller each delivery counts against. */
  constructor(
    store: Store,
    request: SubscribeRequest,
    holders: WeakMap<Delivery, Puller>,
    failed: (error: MekabuError) => void,
  ) {
    this.#done = this.#pull(store, request, holders).catch((error: MekabuError) => {
      if (!this.#stop.signal.aborted) failed(error);
    });
  }

  settled(): void {
    this.#unsettled--;
    this.#room.ring();
  }

  /** What a call in flight has taken is still delivered, since the broker records it as held. */
  stop(): Promise<void> {
    this.#stop.abort();
    this.#room.ring();
    return this.#done;
  }

  async #pull(store: Store, request: SubscribeRequest, holders: WeakMap<Delivery, Puller>): Promise<void> {
    const { signal } = this.#stop;
    const feed = store.feed(request.queue, signal);
    for (let last = false; !last; ) {
      while (this.#unsettled >= request.prefetch && !signal.aborted) await this.#room.next();
      const batch = Math.min(store.batchSize ?? 1, request.prefetch);
      for (const end = Date.now() + ROOM_MILLIS; request.prefetch - this.#unsettled < batch; ) {
        if (signal.aborted || Date.now() >= end) break;
        await this.#room.next(end - Date.now());
      }
      last = signal.aborted;
      const deliveries = await feed(last ? 0 : request.prefetch - this.#unsettled);
      this.#unsettled += deliveries.length;
      for (const delivery of deliveries) holders.set(delivery, this);
      if (deliveries.length > 0) request.deliver(deliveries);
    }
  }
}
