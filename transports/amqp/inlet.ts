import type { Channel, ChannelModel, Message } from "amqplib";
import type { MekabuError } from "../../base/errors.ts";

/** Names one delivery on one channel. Tags start again on every channel, so a tag alone could settle another message. */
export interface Receipt {
  readonly inlet: Inlet;
  readonly message: Message;
  /** Whether the receiver relies on an exact delivery count. */
  readonly exact: boolean;
}

/** A channel that messages arrive on. It stays open while it has users, or deliveries that are not settled. */
export class Inlet {
  readonly channel: Channel;
  /** Each is told if the broker closes the channel. */
  readonly users = new Set<(error: MekabuError) => void>();
  /** In rising order. */
  readonly #unsettled = new Set<number>();
  #flushes = 0;
  #open = true;

  static async open(connection: ChannelModel, translate: (error: unknown) => MekabuError): Promise<Inlet> {
    return new Inlet(await connection.createChannel(), translate);
  }

  private constructor(channel: Channel, translate: (error: unknown) => MekabuError) {
    this.channel = channel;
    channel.on("error", (error) => {
      this.#open = false;
      for (const user of this.users) user(translate(error));
    });
    channel.on("close", () => {
      this.#open = false;
    });
  }

  get open(): boolean {
    return this.#open;
  }

  receive(message: Message, exact: boolean): Receipt {
    this.#unsettled.add(message.fields.deliveryTag);
    return { inlet: this, message, exact };
  }

  holds({ message }: Receipt): boolean {
    return this.#open && this.#unsettled.has(message.fields.deliveryTag);
  }

  /** One frame covers all that lie below the oldest unsettled delivery. */
  ack(receipts: readonly Receipt[]): void {
    for (const { message } of receipts) this.#unsettled.delete(message.fields.deliveryTag);
    const oldest = this.#unsettled.values().next().value ?? Infinity;
    let last: Message | undefined;
    for (const { message } of receipts) {
      if (message.fields.deliveryTag > oldest) this.channel.ack(message);
      else if (!last || message.fields.deliveryTag > last.fields.deliveryTag) last = message;
    }
    if (last) this.channel.ack(last, true);
  }

  nack({ message }: Receipt, requeue: boolean): void {
    this.#unsettled.delete(message.fields.deliveryTag);
    this.channel.nack(message, false, requeue);
  }

  /** Settlements get no reply. This harmless call does, once the broker has read all that came before it. */
  async flush(): Promise<void> {
    this.#flushes++;
    try {
      await this.channel.prefetch(1);
    } finally {
      this.#flushes--;
    }
  }

  async closeIfIdle(): Promise<void> {
    if (this.users.size === 0 && this.#unsettled.size === 0 && this.#flushes === 0) await this.close();
  }

  async close(): Promise<void> {
    if (!this.#open) return;
    this.#open = false;
    await this.channel.close().catch(() => {});
  }
}
