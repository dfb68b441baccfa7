import type { ConnectionOptions as TlsOptions } from "node:tls";
import type { OptionNames } from "../../base/options.ts";

/** Shared by the broker and the result backend. */
export interface RedisServerOptions {
  /** Put in front of every key and channel, as kombu's `global_keyprefix` is. */
  readonly keyPrefix?: string;
  /** Turns TLS on, as `rediss://` does, and is passed to `tls.connect`. */
  readonly tls?: TlsOptions;
  /** With `sentinel://`: the name under which the sentinels know the primary. */
  readonly masterName?: string;
  readonly sentinelUsername?: string;
  readonly sentinelPassword?: string;
}

export interface RedisTransportOptions extends RedisServerOptions {
  /** `"kombu"` serves priority 0 first, as Python does on Redis. */
  readonly priorityOrder?: "higher-first" | "kombu";
  /** The priorities that have a list of their own. It must equal kombu's `priority_steps`. Default 0, 3, 6 and 9. */
  readonly prioritySteps?: readonly number[];
}

export const SERVER_OPTIONS: OptionNames<RedisServerOptions> = {
  keyPrefix: true,
  tls: true,
  masterName: true,
  sentinelUsername: true,
  sentinelPassword: true,
};

export const TRANSPORT_OPTIONS: OptionNames<RedisTransportOptions> = {
  ...SERVER_OPTIONS,
  priorityOrder: true,
  prioritySteps: true,
};

export const REDIS_SCHEMES = [
  "redis",
  "rediss",
  "redis+socket",
  "socket",
  "sentinel",
  "redis+cluster",
  "rediss+cluster",
];
