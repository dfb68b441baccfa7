import { randomUUID } from "node:crypto";
import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { AsyncResult } from "../results/async-result.ts";
import { Retry, type TaskContext } from "./context.ts";
import type { TaskDefinition } from "./definition.ts";
import type { CallOptions } from "./options.ts";
import type { Sender } from "./sender.ts";

/** A task that can be sent to a worker, which may be Python's. */
export interface RemoteTask<Args extends unknown[] = unknown[], Result = unknown> {
  readonly name: string;
  /** Resolves once the broker has the call. */
  delay(...args: Args): Promise<AsyncResult<Result>>;
  /** With `kwargs`, positional arguments may be left out. */
  applyAsync(
    args: Partial<Args>,
    options: CallOptions & Required<Pick<CallOptions, "kwargs">>,
  ): Promise<AsyncResult<Result>>;
  applyAsync(args: Args, options?: CallOptions): Promise<AsyncResult<Result>>;
}

/** A task defined here. Calling it runs it in this process, with no broker and no retries. */
export interface Task<Args extends unknown[] = unknown[], Result = unknown> extends RemoteTask<Args, Result> {
  (...args: Args): Promise<Result>;
}

export type Schemas = readonly StandardSchemaV1[];

/** What a caller passes. Arguments at the end whose schemas allow `undefined` may be left out. */
export type InputsOf<In extends Schemas> = OptionalTail<{
  -readonly [K in keyof In]: StandardSchemaV1.InferInput<In[K]>;
}>;

/** What the handler gets. */
export type OutputsOf<In extends Schemas> = { -readonly [K in keyof In]: StandardSchemaV1.InferOutput<In[K]> };

type OptionalTail<Args extends unknown[], Tail extends unknown[] = []> = Args extends [...infer Head, infer Last]
  ? undefined extends Last
    ? OptionalTail<Head, [Last?, ...Tail]>
    : [...Args, ...Tail]
  : [...Args, ...Tail];

/** What a handler may return, given the task's output schema if it has one. */
export type Returnable<Out> = Out extends StandardSchemaV1<infer Input, unknown> ? Input | Promise<Input> : unknown;

/** What `get` resolves to. */
export type ResultOf<Out, Returned> = Out extends StandardSchemaV1<unknown, infer Output> ? Output : Awaited<Returned>;

export function createRemoteTask(definition: TaskDefinition, sender: Sender): RemoteTask {
  return {
    name: definition.name,
    delay: (...args) => sender.send(definition, args, {}),
    applyAsync: (args: unknown[], options: CallOptions = {}) => sender.send(definition, args, options),
  };
}

export function createTask(definition: TaskDefinition, sender: Sender): Task {
  const call = async (...args: unknown[]): Promise<unknown> =>
    definition.result(
      await definition.run(() => directContext(definition.name, args), await definition.arguments(args, {})),
    );
  return Object.defineProperties(call, Object.getOwnPropertyDescriptors(createRemoteTask(definition, sender))) as Task;
}

function directContext(name: string, args: readonly unknown[]): TaskContext {
  const id = randomUUID();
  return {
    id,
    name,
    args,
    kwargs: {},
    retries: 0,
    rootId: id,
    parentId: undefined,
    groupId: undefined,
    headers: {},
    deliveryInfo: undefined,
    signal: new AbortController().signal,
    retry: ({ error } = {}) => {
      throw error ?? new Retry(undefined, undefined);
    },
    updateState: async () => {},
  };
}
