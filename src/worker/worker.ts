import { type Duration, toMillis } from "../../base/duration.ts";
import { MekabuError } from "../../base/errors.ts";
import { checkKeys, invalid, type OptionNames } from "../../base/options.ts";
import { type RetryPolicy, RetrySchedule } from "../../base/retry.ts";
import { type Table, withoutCopyHeaders } from "../../transports/entities.ts";
import type { Connection } from "../messaging/connection.ts";
import type { Consumer } from "../messaging/consumer.ts";
import type { Message } from "../messaging/message.ts";
import type { Queue } from "../messaging/queue.ts";
import type { Results } from "../results/results.ts";
import type { TaskDefinition } from "../tasks/definition.ts";
import type { Sender } from "../tasks/sender.ts";
import { Runner } from "./runner.ts";

export interface WorkerOptions {
  /** Default: the app's `defaultQueue`. */
  readonly queues?: readonly (Queue | string)[];
  /** How many tasks may run at once. Default 10. */
  readonly concurrency?: number;
  /** How many messages it may hold from each queue. Default: `concurrency`. */
  readonly prefetch?: number;
  /** After this many deliveries that ended in a crash, a task fails and goes to `<queue>.dead`. Default 5. */
  readonly maxDeliveries?: number;
  /** How a task that it does not know is offered to other workers. Default: 15 times, over about half a minute. */
  readonly unknownTask?: RetryPolicy;
}

const WORKER_OPTIONS: OptionNames<WorkerOptions> = {
  queues: true,
  concurrency: true,
  prefetch: true,
  maxDeliveries: true,
  unknownTask: true,
};

/** What a worker needs of its app. */
export interface WorkerHost {
  readonly connection: Connection;
  readonly tasks: ReadonlyMap<string, TaskDefinition>;
  readonly sender: Sender;
  readonly results: Results;
  readonly accept: readonly string[] | undefined;
  report(text: string, error: unknown): void;
}

/** Runs an app's tasks on the event loop, and acks each only when its outcome is safe. */
export class Worker implements AsyncDisposable {
  readonly #host: WorkerHost;
  readonly #options: WorkerOptions;
  readonly #queues: readonly Queue[];
  readonly #runner: Runner;
  #starting: Promise<Consumer> | undefined;
  #consumer: Consumer | undefined;
  #stopped = false;

  /** @internal */
  constructor(host: WorkerHost, options: WorkerOptions) {
    checkKeys("A worker", options, WORKER_OPTIONS);
    const { queues = [host.sender.queue()] } = options;
    if (!Array.isArray(queues) || queues.length === 0) throw invalid("queues", queues, "a list of at least one queue");
    this.#host = host;
    this.#options = options;
    this.#queues = queues.map((queue) => host.sender.queue(queue));
    this.#runner = new Runner({
      ...host,
      unknownTask: new RetrySchedule("unknownTask", options.unknownTask ?? {}, {
        max: 15,
        delay: "250ms",
        factor: 1.3,
      }),
      resend: (message, headers, delay) => this.#resend(message, headers, delay),
    });
  }

  /** True only while it is really consuming. */
  get ready(): boolean {
    return this.#consumer?.ready ?? false;
  }

  /** Resolves once consuming. */
  async start(): Promise<this> {
    if (this.#stopped) throw new MekabuError("CLOSED", "The worker has been stopped. Make a new one.");
    const { connection, accept } = this.#host;
    const { concurrency = 10, prefetch, maxDeliveries } = this.#options;
    const options = { concurrency, prefetch, maxDeliveries, accept, onDeadLetter: this.#runner.deadLettered };
    this.#starting ??= connection.consume(this.#queues, this.#runner.handle, options);
    try {
      this.#consumer = await this.#starting;
    } catch (error) {
      this.#starting = undefined;
      throw error;
    }
    return this;
  }

  /** Takes nothing new, and lets running tasks finish. After the timeout, 30s by default, it hands them back. */
  async stop(options: { readonly timeout?: Duration } = {}): Promise<void> {
    checkKeys("stop", options, { timeout: true });
    const timeout = toMillis(options.timeout ?? "30s", "timeout");
    this.#stopped = true;
    // One that is still starting is stopped when it has; its broker may be down, and nothing runs meanwhile.
    if (!this.#consumer) this.#starting?.then((consumer) => consumer.cancel()).catch(() => {});
    await Promise.all([this.#consumer?.cancel(), this.#consumer?.drain({ timeout })]);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }

  /** The bytes are not decoded and encoded again, so nothing in them can change. */
  #resend({ body, headers, properties, deliveryInfo }: Message, changes: Table, delay?: number): Promise<void> {
    const { deduplicationId: _seen, expiration: _running, ...kept } = properties;
    // Python sets a priority even where the broker has none.
    const priority = this.#host.connection.capabilities.priorities ? kept.priority : undefined;
    const queue = this.#queues.find(({ name }) => name === deliveryInfo.queue) as Queue;
    return this.#host.connection
      .queue(queue)
      .publish(body, { ...kept, priority, headers: { ...withoutCopyHeaders(headers), ...changes }, delay });
  }
}
