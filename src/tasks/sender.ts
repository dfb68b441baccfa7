import { randomUUID } from "node:crypto";
import { hostname } from "node:os";
import { type Duration, toMillis } from "../../base/duration.ts";
import { hasCode, MekabuError } from "../../base/errors.ts";
import { checkKeys, invalid } from "../../base/options.ts";
import type { Connection } from "../messaging/connection.ts";
import type { Producer } from "../messaging/producer.ts";
import { type Queue, toQueue } from "../messaging/queue.ts";
import { AsyncResult } from "../results/async-result.ts";
import type { Results } from "../results/results.ts";
import type { TaskDefinition } from "./definition.ts";
import { CALL_OPTIONS, type CallOptions } from "./options.ts";
import { type TaskCall, writeBody, writeHeaders } from "./protocol.ts";

/** Beyond this many names, those remembered are dropped and declared anew. */
const QUEUES_REMEMBERED = 10_000;
const LAST_TIME = Date.UTC(9999, 11, 31);

export interface SenderSettings {
  readonly defaultQueue: string;
  readonly queues: readonly Queue[];
  readonly serializer: string;
}

/** Turns calls into messages. */
export class Sender {
  readonly #producer: Producer;
  readonly #results: Results;
  readonly #settings: SenderSettings;
  readonly #queues = new Map<string, Queue>();
  readonly #origin = `gen${process.pid}@${hostname()}`;

  constructor(connection: Connection, results: Results, settings: SenderSettings) {
    this.#producer = connection.producer();
    this.#results = results;
    this.#settings = settings;
  }

  /** A name stands for the app's declaration of that queue, if it has one. */
  queue(queue: Queue | string = this.#settings.defaultQueue): Queue {
    if (typeof queue !== "string") return toQueue(queue);
    let known = this.#queues.get(queue);
    if (!known) {
      if (this.#queues.size >= QUEUES_REMEMBERED) this.#queues.clear();
      known = this.#settings.queues.find(({ name }) => name === queue) ?? toQueue(queue);
      this.#queues.set(queue, known);
    }
    return known;
  }

  async send<Result>(
    task: TaskDefinition,
    args: readonly unknown[],
    options: CallOptions,
  ): Promise<AsyncResult<Result>> {
    checkKeys("applyAsync", options, CALL_OPTIONS);
    const defaults = task.options;
    const call = newCall(task, args, options);
    if (task.checksInput) await task.arguments(call.args, call.kwargs);
    const queue = this.queue(options.queue ?? defaults.queue);
    const headers = writeHeaders(call, this.#origin);
    await this.#producer
      .publish(writeBody(call), {
        routingKey: queue.name,
        declare: [queue],
        headers: options.headers ? { ...options.headers, ...headers } : headers,
        correlationId: call.id,
        serializer: options.serializer ?? defaults.serializer ?? this.#settings.serializer,
        compression: options.compression ?? defaults.compression,
        portable: options.portable ?? defaults.portable,
        priority: options.priority ?? defaults.priority,
        groupId: options.groupId,
        timeout: options.timeout,
        signal: options.signal,
      })
      .catch(inCallersTerms);
    return new AsyncResult(this.#results, call.id, task.result);
  }
}

function newCall(task: TaskDefinition, args: readonly unknown[], options: CallOptions): TaskCall {
  const { taskId: id = randomUUID(), kwargs = {}, countdown, eta, expires } = options;
  if (!Array.isArray(args)) throw invalid("The arguments of applyAsync", args, "a list");
  if (typeof id !== "string" || id === "") throw invalid("taskId", id, "a string that is not empty");
  if (Object.getPrototypeOf(kwargs ?? 0) !== Object.prototype) throw invalid("kwargs", kwargs, "a plain object");
  if (eta !== undefined && !(eta instanceof Date)) throw invalid("eta", eta, "a Date");
  if (countdown !== undefined && eta)
    throw new MekabuError("INVALID_OPTION", "Give either countdown or eta, not both.");
  return {
    id,
    task: task.name,
    args,
    kwargs,
    retries: 0,
    eta: toTime(eta ? "eta" : "countdown", eta ?? countdown),
    expires: toTime("expires", expires),
    rootId: id,
    ignoreResult: options.ignoreResult ?? task.options.ignoreResult,
  };
}

function toTime(option: string, when: Date | Duration | undefined): Date | undefined {
  if (when === undefined) return undefined;
  const time = when instanceof Date ? when : new Date(Date.now() + toMillis(when, option));
  if (time.getTime() >= 0 && time.getTime() <= LAST_TIME) return time;
  throw invalid(option, when, "a time between the years 1970 and 9999");
}

/** The path to a value that cannot be serialized starts in Celery's body, which the caller never saw. */
function inCallersTerms(error: unknown): never {
  if (!hasCode(error, "ENCODE_FAILED")) throw error;
  const message = error.message.replace(/^payload\[0\]/, "args").replace(/^payload\[1\]/, "kwargs");
  throw new MekabuError("ENCODE_FAILED", message, { cause: error.cause });
}
