import { type Duration, formatDuration, toMillis } from "../../base/duration.ts";
import { MekabuError, quote } from "../../base/errors.ts";
import { checkKeys } from "../../base/options.ts";
import { within } from "../../base/timers.ts";
import { isFinal, type TaskState } from "./record.ts";
import type { Results } from "./results.ts";

export interface WaitOptions {
  /** Default: no limit. */
  readonly timeout?: Duration;
  readonly signal?: AbortSignal;
}

/** A handle on a task's outcome. It holds nothing but the id, so one that is never awaited costs nothing. */
export class AsyncResult<Result = unknown> {
  readonly id: string;
  readonly #results: Results;
  readonly #receive: ((value: unknown) => unknown) | undefined;

  /** @internal `receive` checks a value on its arrival. */
  constructor(results: Results, id: string, receive?: (value: unknown) => unknown) {
    this.id = id;
    this.#results = results;
    this.#receive = receive;
  }

  /** Waits for the task's return value, or throws what it threw. */
  async get(options: WaitOptions = {}): Promise<Result> {
    checkKeys("get", options, { timeout: true, signal: true });
    const timeout = toMillis(options.timeout, "timeout");
    const late = (): MekabuError =>
      new MekabuError(
        "TIMEOUT",
        `Task ${quote(this.id)} had no result after ${formatDuration(timeout ?? 0)}. ` +
          "Check that a worker consumes its queue, and stores results in this app's backend.",
      );
    const { record, cancel } = this.#results.wait(this.id);
    const { state, value } = await within(record, { timeout, signal: options.signal, late }).finally(cancel);
    if (state !== "SUCCESS") throw value;
    return (this.#receive ? await this.#receive(value) : value) as Result;
  }

  async state(): Promise<TaskState> {
    return (await this.#results.read(this.id)).state;
  }

  /** Whether it has a final state: SUCCESS, FAILURE or REVOKED. */
  async ready(): Promise<boolean> {
    return isFinal(await this.state());
  }

  async successful(): Promise<boolean> {
    return (await this.state()) === "SUCCESS";
  }

  async failed(): Promise<boolean> {
    return (await this.state()) === "FAILURE";
  }

  /** What is stored with the current state: the return value, the error, or the details of `updateState`. */
  async info(): Promise<unknown> {
    return (await this.#results.read(this.id)).value;
  }

  async traceback(): Promise<string | undefined> {
    return (await this.#results.read(this.id)).traceback;
  }

  /** Deletes what is stored. The state is PENDING again. */
  forget(): Promise<void> {
    return this.#results.forget(this.id);
  }
}
