import type { ChannelModel } from "amqplib";
import type { MekabuError } from "../../base/errors.ts";
import { checkKeys } from "../../base/options.ts";
import type {
  Delivery,
  Outcome,
  Outgoing,
  Removal,
  Session,
  SessionContext,
  Settlement,
  SubscribeRequest,
  Subscription,
} from "../contract.ts";
import type { Declaration, QueueStats } from "../entities.ts";
import { Admin } from "./admin.ts";
import { Delays } from "./delays.ts";
import { dial } from "./dial.ts";
import { translate } from "./errors.ts";
import { Lanes } from "./lanes.ts";
import { AMQP_OPTIONS } from "./options.ts";
import { Publisher } from "./publisher.ts";
import { Receiver } from "./receiver.ts";
import { Settler } from "./settler.ts";

/** Two connections: during an alarm the broker stops reading the one that publishes, and acks must still get through. */
export class AmqpSession implements Session {
  readonly #inbound: ChannelModel;
  readonly #outbound: ChannelModel;
  readonly #translate: (error: unknown) => MekabuError;
  readonly #admin: Admin;
  readonly #publisher: Publisher;
  readonly #settler: Settler;
  readonly #receiver: Receiver;
  #blocked = false;

  static async open(context: SessionContext): Promise<AmqpSession> {
    checkKeys("The amqp transport", context.options, AMQP_OPTIONS);
    const [inbound, outbound] = await Promise.all([dial(context, "consuming"), dial(context, "publishing")]);
    return new AmqpSession(inbound, outbound, context);
  }

  private constructor(inbound: ChannelModel, outbound: ChannelModel, { url, report }: SessionContext) {
    this.#inbound = inbound;
    this.#outbound = outbound;
    this.#translate = (error) => translate(url, error);
    this.#admin = new Admin(inbound, this.#translate);
    this.#publisher = new Publisher(new Lanes(outbound, this.#translate), new Delays(this.#admin));
    this.#settler = new Settler(this.#publisher);
    this.#receiver = new Receiver(inbound, this.#settler, {
      translate: this.#translate,
      consumersOf: async (queue) => (await this.inspect(queue)).consumers ?? 0,
    });
    outbound.on("blocked", (reason) => {
      this.#settler.blocked = this.#blocked = true;
      report({ type: "blocked", reason });
    });
    outbound.on("unblocked", () => {
      this.#settler.blocked = this.#blocked = false;
      report({ type: "unblocked" });
    });
  }

  declare(declaration: Declaration): Promise<void> {
    return this.#admin.declare(declaration);
  }

  remove(removal: Removal): Promise<void> {
    return this.#admin.remove(removal);
  }

  async inspect(queue: string): Promise<QueueStats> {
    const { messageCount, consumerCount } = await this.#admin.run((channel) => channel.checkQueue(queue));
    return { ready: messageCount, consumers: consumerCount };
  }

  async purge(queue: string): Promise<number> {
    return (await this.#admin.run((channel) => channel.purgeQueue(queue))).messageCount;
  }

  publish(messages: readonly Outgoing[]): Promise<Outcome[]> {
    return this.#publisher.publish(messages);
  }

  get(queue: string): Promise<Delivery | undefined> {
    return this.#receiver.get(queue).catch(this.#fail);
  }

  async subscribe(request: SubscribeRequest): Promise<Subscription> {
    // The channel may be shared, and a missing queue would close it.
    await this.inspect(request.queue);
    return this.#receiver.subscribe(request).catch(this.#fail);
  }

  settle(settlements: readonly Settlement[]): Promise<Outcome[]> {
    return this.#settler.settle(settlements).catch(this.#fail);
  }

  async ping(): Promise<void> {
    await this.#admin.run((channel) => channel.prefetch(1));
  }

  async close(): Promise<void> {
    await this.#receiver.close();
    await Promise.allSettled([this.#inbound.close(), this.#blocked || this.#outbound.close()]);
  }

  readonly #fail = (error: unknown): never => {
    throw this.#translate(error);
  };
}
