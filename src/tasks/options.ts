import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { Duration } from "../../base/duration.ts";
import type { OptionNames } from "../../base/options.ts";
import type { RetryPolicy } from "../../base/retry.ts";
import type { Table } from "../../transports/entities.ts";
import type { PublishOptions } from "../messaging/producer.ts";
import type { Queue } from "../messaging/queue.ts";

/** How calls are sent. A task gives the defaults, and each call may override them. */
export interface SendOptions extends Pick<PublishOptions, "serializer" | "compression" | "priority" | "portable"> {
  /** Default: the app's `defaultQueue`. It is created if it is missing. */
  readonly queue?: Queue | string;
  /** Store nothing about the outcome. */
  readonly ignoreResult?: boolean;
}

export interface CallOptions extends SendOptions, Pick<PublishOptions, "timeout" | "signal" | "groupId"> {
  /** Default: a random UUID. */
  readonly taskId?: string;
  /** Keyword arguments. */
  readonly kwargs?: Table;
  /** Run no sooner than this long from now. */
  readonly countdown?: Duration;
  /** Run no sooner than this. */
  readonly eta?: Date;
  /** Do not start later than this, or than this long from now. The state is then REVOKED. */
  readonly expires?: Date | Duration;
  /** JSON data, sent beside Celery's own headers. */
  readonly headers?: Table;
}

export interface RemoteTaskOptions extends SendOptions {
  /** A schema for each argument, checked when sending and on arrival. */
  readonly input?: readonly StandardSchemaV1[];
  /** A schema for the result, checked when it is stored and on arrival. */
  readonly output?: StandardSchemaV1;
  /** The names of the parameters, so that they can be passed by keyword. */
  readonly params?: readonly string[];
}

export interface TaskOptions extends RemoteTaskOptions {
  readonly name: string;
  /** Pass the task's context as the first argument. */
  readonly bind?: boolean;
  /** Retry when the task throws: by default 3 times, after 1s and then twice as long each time. */
  readonly retry?: RetryPolicy;
}

const SEND_OPTIONS: OptionNames<SendOptions> = {
  queue: true,
  ignoreResult: true,
  serializer: true,
  compression: true,
  priority: true,
  portable: true,
};

export const CALL_OPTIONS: OptionNames<CallOptions> = {
  ...SEND_OPTIONS,
  taskId: true,
  kwargs: true,
  countdown: true,
  eta: true,
  expires: true,
  headers: true,
  timeout: true,
  signal: true,
  groupId: true,
};

export const REMOTE_TASK_OPTIONS: OptionNames<RemoteTaskOptions> = {
  ...SEND_OPTIONS,
  input: true,
  output: true,
  params: true,
};

export const TASK_OPTIONS: OptionNames<TaskOptions> = { ...REMOTE_TASK_OPTIONS, name: true, bind: true, retry: true };
