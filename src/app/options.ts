import type { Duration } from "../../base/duration.ts";
import type { OptionNames } from "../../base/options.ts";
import type { RedisServerOptions } from "../../transports/redis/options.ts";
import type { ConnectionOptions } from "../messaging/options.ts";
import type { Queue } from "../messaging/queue.ts";

export interface BackendOptions extends RedisServerOptions {
  /** The deadline of each call. Default 30s. */
  readonly timeout?: Duration;
}

export interface AppOptions {
  /** Default `memory://`. */
  readonly broker?: string | readonly string[];
  readonly brokerOptions?: ConnectionOptions;
  /** Where results are kept. Default `memory://`. */
  readonly backend?: string | readonly string[];
  readonly backendOptions?: BackendOptions;
  /** Default `"celery"`. */
  readonly defaultQueue?: string;
  /** Declarations for the queues that tasks and workers name. Any other is created with default settings. */
  readonly queues?: readonly Queue[];
  /** For calls. Default `"json"`. */
  readonly serializer?: string;
  /** For results. All who share a backend must agree on it. Default `"json"`. */
  readonly resultSerializer?: string;
  /** What workers accept. Default: JSON, text, raw bytes and whatever this app's tasks are sent in. */
  readonly accept?: readonly string[];
  /** How long results are kept. Default one day; may be Infinity. */
  readonly resultExpires?: Duration;
}

export const APP_OPTIONS: OptionNames<AppOptions> = {
  broker: true,
  brokerOptions: true,
  backend: true,
  backendOptions: true,
  defaultQueue: true,
  queues: true,
  serializer: true,
  resultSerializer: true,
  accept: true,
  resultExpires: true,
};
