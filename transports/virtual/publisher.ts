import { hasCode } from "../../base/errors.ts";
import type { Outcome, Outgoing } from "../contract.ts";
import { notFound, unroutable } from "../failures.ts";
import { type Exchanges, loadExchanges, route } from "./routing.ts";
import type { Push, Store } from "./store.ts";

/** Routes messages and pushes them onto their queues, one push per queue and batch. */
export class Publisher {
  readonly #store: Store;
  /** Batches take turns to read bindings, so that one that needs none cannot overtake an earlier one. */
  #turn: Promise<unknown> = Promise.resolve();

  constructor(store: Store) {
    this.#store = store;
  }

  publish(messages: readonly Outgoing[]): Promise<Outcome[]> {
    const loaded = this.#turn.then(() => this.#load(messages));
    const pushed = loaded.then((exchanges) => this.#push(messages, exchanges));
    this.#turn = loaded.catch(() => {});
    return pushed;
  }

  #load(messages: readonly Outgoing[]): Promise<Exchanges> | Exchanges {
    const names = new Set<string>();
    for (const { exchange } of messages) if (exchange !== "") names.add(exchange);
    const { catalog } = this.#store;
    return catalog && names.size > 0 ? loadExchanges(catalog, names) : new Map();
  }

  async #push(messages: readonly Outgoing[], exchanges: Exchanges): Promise<Outcome[]> {
    const outcomes = new Array<Outcome>(messages.length).fill(undefined);
    const routed = new Array<boolean>(messages.length).fill(false);
    const byQueue = new Map<string, (Push & { readonly place: number })[]>();
    const calls: Promise<void>[] = [];

    messages.forEach((message, place) => {
      const plan = (queue: string, ifExists: boolean): void => {
        const pushes = byQueue.get(queue);
        if (pushes) pushes.push({ message, ifExists, place });
        else byQueue.set(queue, [{ message, ifExists, place }]);
      };
      if (message.exchange === "") {
        plan(message.routingKey, message.mandatory);
        return;
      }
      if (!exchanges.get(message.exchange)) outcomes[place] = notFound("exchange", message.exchange);
      const { queues, fanouts } = route(exchanges, message);
      // kombu binds a fanout "queue" that is only a subscription. Nobody would read what was stored for it.
      for (const [queue, chosenBy] of queues) plan(queue, chosenBy === "fanout");
      for (const fanout of fanouts) {
        const heard = this.#store.catalog?.broadcast?.(fanout, message).then((anyone) => {
          routed[place] ||= anyone;
        });
        if (heard) calls.push(heard);
      }
    });

    for (const [queue, pushes] of byQueue) {
      const pushed = this.#store.push(queue, pushes).then((answers) => {
        pushes.forEach(({ place }, i) => {
          if (!answers[i]) routed[place] = true;
          else if (!hasCode(answers[i], "NOT_FOUND")) outcomes[place] ??= answers[i];
        });
      });
      calls.push(pushed);
    }
    await Promise.all(calls);
    return messages.map(
      (message, place) => outcomes[place] ?? (message.mandatory && !routed[place] ? unroutable(message) : undefined),
    );
  }
}
