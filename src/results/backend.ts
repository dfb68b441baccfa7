import type { Table } from "../../transports/entities.ts";
import type { BrokerUrl } from "../../transports/url.ts";
import type { ConnectionStatus } from "../messaging/status.ts";

/** Where the states of tasks are kept. It stores bytes, connects on first use, and fails only with MekabuError. */
export interface ResultBackend {
  /** Stores each record and tells its watchers, unless the task has a final state already. */
  write(records: readonly StoredRecord[]): Promise<void>;
  read(ids: readonly string[]): Promise<(Buffer | undefined)[]>;
  forget(id: string): Promise<void>;
  /**
   * Calls the listener with each new record of a task, until the returned function is called. It calls with nothing
   * whenever one may have been missed, which includes the moment at which the watch takes effect.
   */
  watch(id: string, listener: (body?: Buffer) => void): () => void;
  close(): Promise<void>;
}

export interface StoredRecord {
  readonly id: string;
  readonly final: boolean;
  readonly body: Buffer;
}

export interface BackendContext {
  readonly urls: readonly [BrokerUrl, ...BrokerUrl[]];
  /** The user's `backendOptions`, less those that every backend has. */
  readonly options: Table;
  /** Milliseconds for which a record is kept. */
  readonly expires: number;
  /** The deadline of each call, in milliseconds. */
  readonly timeout: number;
  report(status: ConnectionStatus): void;
}
