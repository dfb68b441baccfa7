import { MekabuError, quote } from "../../base/errors.ts";
import { checkKeys } from "../../base/options.ts";
import type { Session } from "../../transports/contract.ts";
import type { QueueStats, Table } from "../../transports/entities.ts";
import type { Scope } from "./broker.ts";
import type { Entity } from "./declarations.ts";
import { decode } from "./decoding.ts";
import { type Exchange, toBinding } from "./exchange.ts";
import { Message } from "./message.ts";
import { Producer, type PublishOptions } from "./producer.ts";
import type { Queue } from "./queue.ts";
import { checkExchange, demand } from "./support.ts";

/** A binding's key, or its key and arguments. */
export type BindingTerms = string | { readonly routingKey?: string; readonly arguments?: Table };

abstract class Bound<Declared extends Entity> {
  readonly declaration: Declared;
  readonly #scope: Scope;

  /** @internal */
  constructor(scope: Scope, declaration: Declared) {
    this.#scope = scope;
    this.declaration = declaration;
  }

  get name(): string {
    return this.declaration.name;
  }

  /** Creates it, its exchanges and its bindings. This always asks the broker; implicit declarations are cached. */
  async declare(): Promise<void> {
    await this.scope.broker.declarations.refresh(this.declaration);
  }

  /** Declares the exchange and receives from it. The binding comes back after a reconnect. */
  async bindTo(exchange: Exchange | string, terms: BindingTerms = {}): Promise<void> {
    await this.scope.broker.declarations.bind(this.declaration, toBinding({ exchange, ...expand(terms) }));
  }

  async unbindFrom(exchange: Exchange | string, terms: BindingTerms = {}): Promise<void> {
    await this.scope.broker.declarations.unbind(this.declaration, toBinding({ exchange, ...expand(terms) }));
  }

  /** @internal */
  protected get scope(): Scope {
    this.#scope.closed.throwIfAborted();
    return this.#scope;
  }
}

function expand(terms: BindingTerms): Exclude<BindingTerms, string> {
  return typeof terms === "string" ? { routingKey: terms } : terms;
}

/** An exchange on a connection. */
export class BoundExchange extends Bound<Exchange> {
  /** With `ifUnused`, fails with IN_USE if anything is bound to it. */
  async delete(options: { readonly ifUnused?: boolean } = {}): Promise<void> {
    checkKeys("delete", options, { ifUnused: true });
    const { transport, declarations } = this.scope.broker;
    checkExchange(transport, this.declaration);
    await declarations.remove({ kind: "exchange", name: this.name, ...options });
  }
}

export interface GetOptions {
  /** Serializer names or content types. */
  readonly accept?: readonly string[];
  /** Settle the message before handing it over. */
  readonly noAck?: boolean;
}

/** A queue on a connection. Only `declare` and `publish` create it: the rest fail with NOT_FOUND if it is missing. */
export class BoundQueue<Payload = unknown, Input = Payload> extends Bound<Queue<Payload, Input>> {
  /** Sends straight to this queue, checking its schema if it has one. */
  async publish(payload: Input, options: Omit<PublishOptions, "exchange" | "routingKey"> = {}): Promise<void> {
    const { broker, closed } = this.scope;
    const producer = new Producer(broker, closed, { routingKey: this.name, declare: [this.declaration] });
    await producer.publish(payload, options);
  }

  /** Takes one message, without waiting for one. One that cannot be decoded comes too, and its `payload` throws. */
  async get(options: GetOptions = {}): Promise<Message<Payload> | undefined> {
    checkKeys("get", options, { accept: true, noAck: true });
    const { scope } = this;
    const { serializers, custody } = scope.broker;
    if (options.accept) serializers.checkAccept(options.accept);
    for (;;) {
      const delivery = await this.#call("Reading", (session) => session.get(this.name));
      if (!delivery) return undefined;
      const hold = custody.hold(delivery, { scope });
      const decoded = await decode(serializers, delivery, this.declaration, options.accept);
      const message = new Message<Payload>(scope.broker, hold, decoded);
      if (!options.noAck) return message;
      hold.settledBy = "noAck";
      if (await custody.settle(hold, "take")) return message;
    }
  }

  /** How many messages are ready: neither held by a consumer nor delayed. */
  async size(): Promise<number> {
    return (await this.stats()).ready;
  }

  stats(): Promise<QueueStats> {
    return this.#call("Inspecting", (session) => session.inspect(this.name));
  }

  /** Drops the ready messages, and counts them. */
  purge(): Promise<number> {
    return this.#call("Purging", (session) => session.purge(this.name));
  }

  /** Fails with IN_USE or NOT_EMPTY if a condition does not hold. Deleting a missing queue succeeds. */
  async delete(options: { readonly ifUnused?: boolean; readonly ifEmpty?: boolean } = {}): Promise<void> {
    checkKeys("delete", options, { ifUnused: true, ifEmpty: true });
    const { transport, declarations } = this.scope.broker;
    if (options.ifUnused) demand(transport, "temporaryQueues", "`ifUnused`");
    // The broker would refuse by closing the connection.
    if (this.declaration.type === "quorum" && (options.ifUnused || options.ifEmpty))
      throw new MekabuError("UNSUPPORTED", `The quorum queue ${quote(this.name)} cannot be deleted on a condition.`);
    await declarations.remove({ kind: "queue", name: this.name, ...options });
  }

  async #call<T>(verb: string, work: (session: Session) => Promise<T>): Promise<T> {
    return this.scope.broker.link.call(`${verb} queue ${quote(this.name)}`, work);
  }
}
