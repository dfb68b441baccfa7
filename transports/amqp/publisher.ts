import { hasCode, MekabuError } from "../../base/errors.ts";
import type { Delivery, Outcome, Outgoing } from "../contract.ts";
import { withoutCopyHeaders } from "../entities.ts";
import { unroutable } from "../failures.ts";
import type { Delays } from "./delays.ts";
import type { Lanes } from "./lanes.ts";
import { type Frame, publishOptions, type Trail } from "./wire.ts";

export interface Resend {
  readonly delivery: Delivery;
  /** The count and the flag that its next delivery starts from. */
  readonly deliveries: number;
  readonly abandoned: boolean;
  readonly delay: number;
}

interface Parceled {
  readonly message: Outgoing;
  readonly trail?: Trail;
}

export class Publisher {
  readonly #lanes: Lanes;
  readonly #delays: Delays;

  constructor(lanes: Lanes, delays: Delays) {
    this.#lanes = lanes;
    this.#delays = delays;
  }

  publish(messages: readonly Outgoing[]): Promise<Outcome[]> {
    return this.#send(messages.map((message) => ({ message })));
  }

  /** Puts copies of deliveries onto their own queues. A classic queue counts nothing, so the count rides along. */
  resend(resends: readonly Resend[]): Promise<Outcome[]> {
    return this.#send(
      resends.map(({ delivery, deliveries, abandoned, delay }) => {
        const { exchange, routingKey, queue, body, properties } = delivery;
        const headers = withoutCopyHeaders(delivery.headers);
        return {
          message: { exchange: "", routingKey: queue, body, headers, properties, delay, mandatory: false },
          trail: { exchange, routingKey, deliveries, abandoned },
        };
      }),
    );
  }

  #send(batch: readonly Parceled[]): Promise<Outcome[]> {
    return new Promise((resolve) => {
      const outcomes = new Array<Outcome>(batch.length);
      const routes = new Map<string, Promise<void>>();
      let unanswered = batch.length;
      if (unanswered === 0) resolve(outcomes);
      batch.forEach((item, place) => {
        const done = (outcome: Outcome): void => {
          outcomes[place] = outcome;
          if (--unanswered === 0) resolve(outcomes);
        };
        const send = (frame: Frame): void => this.#lanes.send(frame, done);
        if (item.message.delay === 0) send(toFrame(item));
        else this.#delay(item, routes).then((frame) => (frame ? send(frame) : done(undefined)), done);
      });
    });
  }

  /** Nothing for a message to a queue that does not exist, which is dropped as it would be without a delay. */
  async #delay({ message, trail }: Parceled, routes: Map<string, Promise<void>>): Promise<Frame | undefined> {
    const { exchange, routingKey, delay, mandatory, properties } = message;
    if (mandatory && exchange !== "") {
      throw new MekabuError(
        "UNSUPPORTED",
        "The amqp transport cannot combine `mandatory` with `delay` on a named exchange: " +
          "it routes the message only when it is due.",
      );
    }
    const destination = exchange === "" ? `queue ${routingKey}` : `exchange ${exchange}`;
    if (!routes.has(destination)) routes.set(destination, this.#delays.connect(message));
    try {
      await routes.get(destination);
    } catch (error) {
      if (exchange !== "" || !hasCode(error, "NOT_FOUND")) throw error;
      if (mandatory) throw unroutable(message);
      return undefined;
    }
    const expiresAt = properties.expiration === undefined ? undefined : Date.now() + delay + properties.expiration;
    const frame = toFrame({ message, trail: { exchange, routingKey, ...trail, delayed: true, expiresAt } });
    return this.#delays.wrap(frame, delay);
  }
}

function toFrame({ message, trail }: Parceled): Frame {
  const { exchange, routingKey, body, mandatory } = message;
  return { exchange, routingKey, body, options: publishOptions(message, mandatory, trail) };
}
