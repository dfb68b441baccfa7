import { inspect } from "node:util";
import { type Duration, toMillis } from "../../base/duration.ts";
import { MekabuError } from "../../base/errors.ts";
import { checkKeys } from "../../base/options.ts";
import { Broker } from "./broker.ts";
import { Channel } from "./channel.ts";
import { type EnsurePolicy, ensure } from "./ensure.ts";
import type { ConnectionOptions } from "./options.ts";
import { type Members, Pool, type PoolOptions } from "./pool.ts";
import type { Producer, PublishOptions } from "./producer.ts";
import { type RequestOptions, Requests } from "./requests.ts";
import type { StatusListener } from "./status.ts";

/** It holds no secret. */
export interface ConnectionInfo {
  readonly transport: string;
  /** The URL in use, or else the first. */
  readonly url: string;
  readonly urls: readonly string[];
  readonly host: string;
  readonly port: number | undefined;
  readonly username: string | undefined;
  /** The virtual host, database or file. */
  readonly path: string;
  readonly state: "idle" | "connected" | "blocked" | "disconnected" | "closed";
  readonly pendingPublishes: number;
}

export type Health =
  | { readonly ok: true /** Of one round trip, in milliseconds. */; readonly latency: number }
  | { readonly ok: false; readonly error: MekabuError };

/** A link to a broker, chosen by URL. It connects on first use, and reconnects and redeclares until it is closed. */
export class Connection extends Channel {
  readonly #broker: Broker;
  readonly #urls: string | readonly string[];
  readonly #options: ConnectionOptions;
  #requests: Requests | undefined;

  /** Several URLs, as a list or joined by semicolons, are alternatives for failover. */
  constructor(urls: string | readonly string[] = "memory://", options: ConnectionOptions = {}) {
    const broker = new Broker(urls, options);
    super(broker);
    this.#broker = broker;
    this.#urls = urls;
    this.#options = options;
  }

  get connected(): boolean {
    return this.#broker.link.live !== undefined;
  }

  /** Connects now, rather than on first use. */
  async connect(): Promise<this> {
    await this.#broker.link.call("Connecting", async () => {});
    return this;
  }

  /** Returns a function that removes the listener. */
  onStatus(listener: StatusListener): () => void {
    return this.#broker.status.add(listener);
  }

  info(): ConnectionInfo {
    const { link, urls, transport, outbox } = this.#broker;
    const { display: url, host, port, username, path } = link.live?.url ?? urls[0];
    const working = outbox.blocked ? "blocked" : "connected";
    const state = this.closed ? "closed" : link.live ? working : link.failure ? "disconnected" : "idle";
    const all = urls.map(({ display }) => display);
    return {
      transport: transport.name,
      url,
      urls: all,
      host,
      port,
      username,
      path,
      state,
      pendingPublishes: outbox.pending,
    };
  }

  /** Makes one round trip, within 5s by default. A broker that blocks publishers is not healthy. */
  async health(options: { readonly timeout?: Duration } = {}): Promise<Health> {
    checkKeys("health", options, { timeout: true });
    const { link, outbox } = this.#broker;
    const timeout = toMillis(options.timeout ?? "5s", "timeout");
    try {
      const latency = await link.call("The health check", (session) => timed(() => session.ping()), timeout);
      if (outbox.blocked) throw new MekabuError("BROKER_BUSY", `The broker is blocked: ${outbox.blocked}.`);
      return { ok: true, latency };
    } catch (error) {
      return { ok: false, error: error as MekabuError };
    }
  }

  /** A separate connection with the same URLs, serializers and options, but for those given. */
  clone(options: ConnectionOptions = {}): Connection {
    return new Connection(this.#urls, { ...this.#options, serializers: this.serializers, ...options });
  }

  /** Calls `work` again after a retryable error, 3 times by default. */
  ensure<T>(work: (connection: this) => T | Promise<T>, policy: EnsurePolicy = {}): Promise<T> {
    return ensure("ensure", () => work(this), policy, this.ended);
  }

  /** Publishes, and resolves to the payload of the answer that a consumer gives with `message.reply`. */
  async request<Reply = unknown>(payload: unknown, options: RequestOptions): Promise<Reply> {
    this.ended.throwIfAborted();
    this.#requests ??= new Requests(this.#broker);
    return (await this.#requests.send(payload, options, this.ended)) as Reply;
  }

  /** A pool of clones. One that is closed, or has lost its broker, is replaced. */
  pool(options: PoolOptions = {}): Pool<Connection> {
    return new Pool(this.#clones, options);
  }

  channelPool(options: PoolOptions = {}): Pool<Channel> {
    const members: Members<Channel> = {
      // Once this connection is closed, so are its channels: it stands in for them, and each use fails with CLOSED.
      create: () => (this.closed ? this : this.channel()),
      broken: (channel) => channel.closed && !this.closed,
      destroy: (channel) => channel.close(),
    };
    return new Pool(members, options);
  }

  /** A pool of producers, each on a clone of its own. */
  producerPool(options: PoolOptions & { readonly producer?: PublishOptions } = {}): Pool<Producer> {
    const { producer: defaults, ...poolOptions } = options;
    const clones = this.#clones;
    const owners = new WeakMap<Producer, Connection>();
    const ownerOf = (producer: Producer): Connection => owners.get(producer) as Connection;
    // Checks the defaults now: the pool would try a failing `create` for ever.
    this.producer(defaults);
    const members: Members<Producer> = {
      create: () => {
        const connection = clones.create();
        const producer = connection.producer(defaults);
        owners.set(producer, connection);
        return producer;
      },
      broken: (producer) => clones.broken(ownerOf(producer)),
      destroy: (producer) => clones.destroy(ownerOf(producer)),
    };
    return new Pool(members, poolOptions);
  }

  override toString(): string {
    return this.info().urls.join(";");
  }

  toJSON(): ConnectionInfo {
    return this.info();
  }

  [inspect.custom](): string {
    return `Connection(${this})`;
  }

  /** @internal */
  protected override async finish(deadline: number): Promise<void> {
    const { link, outbox, custody } = this.#broker;
    link.hurry();
    while (outbox.pending > 0 && Date.now() < deadline) await outbox.progress.next(deadline - Date.now());
    await Promise.allSettled([custody.giveBack(), this.#requests?.close()]);
    await link.live?.session.close();
  }

  /** @internal */
  protected override disconnect(): void {
    this.#broker.link.close();
    this.#broker.status.emit({ type: "closed" });
  }

  get #clones(): Members<Connection> {
    return {
      create: () => this.clone(),
      broken: (connection) => ["closed", "disconnected"].includes(connection.info().state),
      destroy: (connection) => connection.close(),
    };
  }
}

async function timed(work: () => Promise<void>): Promise<number> {
  const start = performance.now();
  await work();
  return performance.now() - start;
}
