import { hasCode, MekabuError, messageOf, quote } from "../../base/errors.ts";
import type { RetrySchedule } from "../../base/retry.ts";
import type { Table } from "../../transports/entities.ts";
import type { DeadLetter } from "../messaging/dead-letters.ts";
import type { Message } from "../messaging/message.ts";
import type { Results } from "../results/results.ts";
import { Retry } from "../tasks/context.ts";
import type { TaskDefinition } from "../tasks/definition.ts";
import { type ReceivedCall, readCall, readId, writeTime } from "../tasks/protocol.ts";
import { Run } from "./run.ts";

/** A far ETA is waited for in steps, none longer than every broker can hold. */
const LONGEST_PARKING = 365 * 86_400_000;
/** Counts the workers that did not know a task. Deliveries cannot: their limit is meant for crashes, and is low. */
const UNKNOWN_HEADER = "mekabu-unknown";

export interface RunnerParts {
  readonly tasks: ReadonlyMap<string, TaskDefinition>;
  readonly results: Results;
  readonly unknownTask: RetrySchedule;
  /** Publishes a message's own bytes to its own queue again, with some headers changed. */
  resend(message: Message, headers: Table, delay?: number): Promise<void>;
  report(text: string, error: unknown): void;
}

/**
 * Takes a message to its outcome. It returns, and so acks, only once the result or the retry has been accepted. If
 * that cannot be done it throws, and the message comes again.
 */
export class Runner {
  readonly #parts: RunnerParts;

  constructor(parts: RunnerParts) {
    this.#parts = parts;
  }

  readonly handle = async (body: unknown, message: Message): Promise<unknown> => {
    let call: ReceivedCall;
    try {
      call = readCall(message.headers, body);
    } catch (error) {
      return this.#refuse(message, error);
    }
    const task = this.#parts.tasks.get(call.task);
    if (!task) return this.#passOn(call, message);
    if (call.followUps.length > 0) {
      const text = `Task ${quote(call.task)} was not run: this worker would lose its ${call.followUps.join(" and ")}.`;
      return this.#refuse(message, new MekabuError("UNSUPPORTED", text));
    }
    const run = new Run(call, message, this.#parts.results, task.options);
    const now = Date.now();
    if (call.expires && call.expires.getTime() <= now) {
      return run.store(
        "REVOKED",
        new MekabuError("TASK_REVOKED", `Task ${quote(call.task)} expired before it started.`),
      );
    }
    const wait = call.eta ? Math.min(call.eta.getTime(), call.expires?.getTime() ?? Infinity) - now : 0;
    return wait > 0 ? message.defer(Math.min(wait, LONGEST_PARKING)) : this.#execute(task, run);
  };

  /** Whoever waits for a dead letter's result must hear that there will be none. */
  readonly deadLettered = ({ error, detail }: DeadLetter, message: Message): Promise<void> =>
    this.#recordFailure(message, error ?? new MekabuError("WORKER_LOST", `The task was given up. ${detail}`));

  async #execute(task: TaskDefinition, run: Run): Promise<void> {
    let value: unknown;
    let inHandler = false;
    try {
      const args = await task.arguments(run.call.args, run.call.kwargs);
      inHandler = true;
      value = await task.run(run.context, args);
      inHandler = false;
      // Stored as returned: the reader applies the schema's transforms.
      if (task.options.output) await task.result(value);
    } catch (error) {
      return this.#threw(task, run, error, inHandler);
    }
    try {
      await run.store("SUCCESS", value);
    } catch (error) {
      if (!hasCode(error, "ENCODE_FAILED")) throw error;
      await this.#fail(run, error);
    }
  }

  async #threw(task: TaskDefinition, run: Run, thrown: unknown, retryable: boolean): Promise<void> {
    // The message is someone else's now, and this error may be just the task's answer to its signal.
    if (run.message.signal.aborted) return;
    const asked = thrown instanceof Retry ? thrown : undefined;
    if (!asked && !(retryable && task.options.retry)) return this.#fail(run, thrown);
    const error = asked ? asked.cause : thrown;
    const retries = run.call.retries + 1;
    if (retries > task.retry.max) {
      const text = `Task ${quote(task.name)} has used its ${task.retry.max} retries.`;
      return this.#fail(run, error ?? new MekabuError("MAX_RETRIES", text));
    }
    await run.store("RETRY", error ?? thrown);
    const eta = new Date(Date.now() + (asked?.countdown ?? task.retry.delayBefore(retries)));
    await this.#parts.resend(run.message, { retries, eta: writeTime(eta) });
  }

  #fail(run: Run, error: unknown): Promise<void> {
    this.#parts.report(`Task ${quote(run.call.task)} (${quote(run.call.id)}) failed: ${messageOf(error)}`, error);
    return run.store("FAILURE", error);
  }

  /** During a deployment, a newer worker on the same queue may know it. */
  async #passOn(call: ReceivedCall, message: Message): Promise<unknown> {
    const { unknownTask, resend } = this.#parts;
    const tries = (Number(message.headers[UNKNOWN_HEADER]) || 0) + 1;
    if (tries <= unknownTask.max) return resend(message, { [UNKNOWN_HEADER]: tries }, unknownTask.delayBefore(tries));
    const text = `No worker of queue ${quote(message.deliveryInfo.queue)} knew task ${quote(call.task)}, in ${tries} tries.`;
    return this.#refuse(message, new MekabuError("UNKNOWN_TASK", text));
  }

  async #refuse(message: Message, error: unknown): Promise<unknown> {
    await this.#recordFailure(message, error);
    return message.deadLetter(messageOf(error));
  }

  async #recordFailure({ headers }: Message, error: unknown): Promise<void> {
    const id = readId(headers);
    if (id && headers.ignore_result !== true)
      await this.#parts.results.store({ id, state: "FAILURE", value: error }, true);
  }
}
