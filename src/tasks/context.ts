import type { Duration } from "../../base/duration.ts";
import type { Table } from "../../transports/entities.ts";
import type { DeliveryInfo } from "../messaging/message.ts";

/** What a task with `bind: true` knows of its own run. */
export interface TaskContext {
  readonly id: string;
  readonly name: string;
  readonly args: readonly unknown[];
  readonly kwargs: Table;
  /** 0 the first time. */
  readonly retries: number;
  readonly rootId: string;
  readonly parentId: string | undefined;
  readonly groupId: string | undefined;
  readonly headers: Table;
  /** Nothing when the task was called directly. */
  readonly deliveryInfo: DeliveryInfo | undefined;
  /** Aborts when the run no longer counts, because the message has gone back to the broker. */
  readonly signal: AbortSignal;
  /** Ends this run by throwing, and has the task run again. Once its retries are used up, it fails with `error`. */
  retry(options?: RetryOptions): never;
  /** Stores a state of your own, such as `"PROGRESS"`, with details for `result.info()`. */
  updateState(state: string, info?: unknown): Promise<void>;
}

export interface RetryOptions {
  readonly error?: unknown;
  /** Default: by the task's retry policy. */
  readonly countdown?: Duration;
}

/** What `retry()` throws. */
export class Retry extends Error {
  override name = "Retry";
  /** In milliseconds. */
  readonly countdown: number | undefined;

  constructor(countdown: number | undefined, cause: unknown) {
    super("The task asked to be retried.", { cause });
    this.countdown = countdown;
  }
}
