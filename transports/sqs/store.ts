import { toMillis } from "../../base/duration.ts";
import { checkKeys, invalid } from "../../base/options.ts";
import type { Delivery, Outcome, SessionContext, Settlement } from "../contract.ts";
import type { Feed, Push, QueueRecord, QueueState, Store } from "../virtual/store.ts";
import { SqsApi } from "./api.ts";
import { BATCH_SIZE } from "./batches.ts";
import { SqsCatalog } from "./catalog.ts";
import { Directory, orMissing, QUEUES_REMEMBERED } from "./directory.ts";
import { longPolls } from "./feed.ts";
import { SQS_OPTIONS, type SqsTransportOptions } from "./options.ts";
import { asOutcome, MAX_HOLD_SECONDS, type QueueParts, SqsQueue } from "./queue.ts";

const COUNTS = [
  "ApproximateNumberOfMessages",
  "ApproximateNumberOfMessagesNotVisible",
  "ApproximateNumberOfMessagesDelayed",
] as const;

export class SqsStore implements Store {
  readonly catalog: SqsCatalog;
  readonly batchSize = BATCH_SIZE;
  readonly #parts: QueueParts;
  readonly #waitSeconds: number;
  readonly #queues = new Map<string, SqsQueue>();

  static async open(context: SessionContext): Promise<SqsStore> {
    const store = new SqsStore(context);
    await store.ping();
    return store;
  }

  private constructor(context: SessionContext) {
    checkKeys("The sqs transport", context.options, SQS_OPTIONS);
    const options: SqsTransportOptions = context.options;
    const wait = toMillis(options.waitTime ?? "5s", "waitTime");
    if (wait < 1000 || wait > 20_000) throw invalid("waitTime", options.waitTime, "from 1s to 20s");
    if (context.lease > 43_200_000) throw invalid("On SQS, visibilityTimeout", context.lease, "at most 12 hours");
    // A cancel waits for the poll, and must fit in the connection's timeout.
    this.#waitSeconds = Math.max(1, Math.floor(Math.min(wait, context.timeout * 0.75) / 1000));
    const api = new SqsApi(context, options);
    const directory = new Directory(api, options);
    const leaseSeconds = Math.min(Math.ceil(context.lease / 1000), MAX_HOLD_SECONDS);
    this.#parts = { api, directory, leaseSeconds, base64: options.base64 ?? true };
    this.catalog = new SqsCatalog(directory, toMillis(options.bindingsCache ?? "5s", "bindingsCache"));
  }

  async createQueue({ spec }: QueueRecord): Promise<undefined> {
    await this.#parts.directory.create(spec.name);
  }

  async inspect(queue: string): Promise<QueueState | undefined> {
    const answer = await orMissing(
      this.#queue(queue).call((sqs, QueueUrl, options) =>
        sqs.getQueueAttributes({ QueueUrl, AttributeNames: [...COUNTS] }, options),
      ),
    );
    const [ready = 0, held, delayed] = COUNTS.map((name) => Number(answer?.Attributes?.[name] ?? 0));
    return answer && { stats: { ready, held, delayed } };
  }

  async deleteQueue(queue: string): Promise<void> {
    await this.#parts.directory.delete(queue);
    this.#queues.delete(queue);
  }

  /** Receives and deletes. SQS's own purge takes up to a minute, and also drops what is held, delayed or sent meanwhile. */
  async purge(queue: string): Promise<number> {
    const source = this.#queue(queue);
    const ready = (await this.inspect(queue))?.stats.ready ?? 0;
    let dropped = 0;
    const drain = async (): Promise<void> => {
      for (let found = 1; found > 0 && dropped < Math.max(1, ready); dropped += found) {
        const deliveries = await source.receive(source.receiveSize, 1);
        await Promise.all(deliveries.map((delivery) => source.settle({ delivery, action: "ack", delay: 0 })));
        found = deliveries.length;
      }
    };
    await Promise.all(Array.from({ length: Math.min(16, 1 + Math.floor(ready / 100)) }, drain));
    return dropped;
  }

  push(queue: string, pushes: readonly Push[]): Promise<Outcome[]> {
    const target = this.#queue(queue);
    return Promise.all(pushes.map(({ message }) => target.send(message).then(() => undefined, asOutcome)));
  }

  /** A short poll asks only some of SQS's servers, and may miss a message that is there. */
  async take(queue: string): Promise<Delivery | undefined> {
    return (await this.#queue(queue).receive(1, 1))[0];
  }

  feed(queue: string, signal: AbortSignal): Feed {
    return longPolls(this.#queue(queue), this.#waitSeconds, signal);
  }

  settle(queue: string, settlements: readonly Settlement[]): Promise<Outcome[]> {
    const source = this.#queue(queue);
    return Promise.all(settlements.map((settlement) => source.settle(settlement).catch(asOutcome)));
  }

  ping(): Promise<void> {
    return this.#parts.directory.ping();
  }

  #queue(name: string): SqsQueue {
    if (this.#queues.size > QUEUES_REMEMBERED) this.#queues.clear();
    const queue = this.#queues.get(name) ?? new SqsQueue(name, this.#parts);
    this.#queues.set(name, queue);
    return queue;
  }
}
