import type { StandardSchemaV1 } from "@standard-schema/spec";
import { type Duration, toMillis } from "../../base/duration.ts";
import { MekabuError, quote } from "../../base/errors.ts";
import { checkKeys, invalid } from "../../base/options.ts";
import type { SerializerRegistry } from "../../serializers/index.ts";
import { parseUrls } from "../../transports/url.ts";
import { Connection } from "../messaging/connection.ts";
import { type StatusListener, StatusListeners } from "../messaging/status.ts";
import { AsyncResult } from "../results/async-result.ts";
import { openBackend } from "../results/backends/index.ts";
import { RecordCodec } from "../results/record.ts";
import { Results } from "../results/results.ts";
import type { TaskContext } from "../tasks/context.ts";
import { type AnyHandler, TaskDefinition } from "../tasks/definition.ts";
import { REMOTE_TASK_OPTIONS, type RemoteTaskOptions, TASK_OPTIONS, type TaskOptions } from "../tasks/options.ts";
import { Sender } from "../tasks/sender.ts";
import {
  createRemoteTask,
  createTask,
  type InputsOf,
  type OutputsOf,
  type RemoteTask,
  type ResultOf,
  type Returnable,
  type Schemas,
  type Task,
} from "../tasks/task.ts";
import { Worker, type WorkerOptions } from "../worker/worker.ts";
import { APP_OPTIONS, type AppOptions } from "./options.ts";

type Output = StandardSchemaV1 | undefined;

/** A set of tasks, with the broker that carries their calls and the backend that keeps their results. */
export class App implements AsyncDisposable {
  readonly connection: Connection;
  readonly #tasks = new Map<string, TaskDefinition>();
  readonly #status = new StatusListeners();
  readonly #accept: readonly string[] | undefined;
  readonly #results: Results;
  readonly #sender: Sender;

  constructor(options: AppOptions = {}) {
    checkKeys("App", options, APP_OPTIONS);
    const {
      defaultQueue = "celery",
      queues = [],
      serializer = "json",
      resultSerializer = "json",
      resultExpires = "1d",
    } = options;
    const { timeout = "30s", ...backendOptions } = options.backendOptions ?? {};
    const { onStatus, ...brokerOptions } = options.brokerOptions ?? {};
    if (onStatus) this.#status.add(onStatus);
    this.connection = new Connection(options.broker, {
      ...brokerOptions,
      onStatus: (status) => this.#status.emit(status),
    });
    this.serializers.sends(serializer);
    this.serializers.sends(resultSerializer);
    this.#accept = options.accept;
    const expires = resultExpires === Infinity ? Infinity : toMillis(resultExpires, "resultExpires");
    if (expires === 0) throw invalid("resultExpires", resultExpires, "longer than 0");
    const backend = openBackend({
      urls: parseUrls(options.backend ?? "memory://"),
      options: backendOptions,
      expires,
      timeout: toMillis(timeout, "backendOptions.timeout"),
      report: (status) => this.#status.emit(status),
    });
    this.#results = new Results(backend, new RecordCodec(this.serializers, resultSerializer));
    this.#sender = new Sender(this.connection, this.#results, { defaultQueue, queues, serializer });
  }

  get serializers(): SerializerRegistry {
    return this.connection.serializers;
  }

  /** Defines a task. Its types come from the handler, or from `input` and `output` where those are given. */
  task<Args extends unknown[], Returned>(
    name: string,
    handler: (...args: Args) => Returned,
  ): Task<Args, Awaited<Returned>>;
  task<const In extends Schemas, Returned extends Returnable<Out>, Out extends Output = undefined>(
    options: Omit<TaskOptions, "input" | "output"> & { readonly bind: true; readonly input: In; readonly output?: Out },
    handler: (context: TaskContext, ...args: OutputsOf<In>) => Returned,
  ): Task<InputsOf<In>, ResultOf<Out, Returned>>;
  task<const In extends Schemas, Returned extends Returnable<Out>, Out extends Output = undefined>(
    options: Omit<TaskOptions, "input" | "output"> & {
      readonly bind?: false;
      readonly input: In;
      readonly output?: Out;
    },
    handler: (...args: OutputsOf<In>) => Returned,
  ): Task<InputsOf<In>, ResultOf<Out, Returned>>;
  task<Args extends unknown[], Returned extends Returnable<Out>, Out extends Output = undefined>(
    options: Omit<TaskOptions, "output"> & { readonly bind: true; readonly input?: undefined; readonly output?: Out },
    handler: (context: TaskContext, ...args: Args) => Returned,
  ): Task<Args, ResultOf<Out, Returned>>;
  task<Args extends unknown[], Returned extends Returnable<Out>, Out extends Output = undefined>(
    options: Omit<TaskOptions, "output"> & { readonly bind?: false; readonly input?: undefined; readonly output?: Out },
    handler: (...args: Args) => Returned,
  ): Task<Args, ResultOf<Out, Returned>>;
  task(nameOrOptions: string | TaskOptions, handler: AnyHandler): unknown {
    const options = typeof nameOrOptions === "string" ? { name: nameOrOptions } : nameOrOptions;
    checkKeys("A task", options, TASK_OPTIONS);
    if (typeof handler !== "function") throw invalid("A task's handler", handler, "a function");
    const definition = this.#define(options, handler);
    if (this.#tasks.has(options.name)) {
      throw new MekabuError("INVALID_OPTION", `This app already has a task named ${quote(options.name)}.`);
    }
    this.#tasks.set(options.name, definition);
    return createTask(definition, this.#sender);
  }

  /** A task that another program runs. Its calls are written so that Python can read them. */
  remoteTask<Args extends unknown[] = unknown[], Result = unknown>(
    name: string,
    options?: RemoteTaskOptions & { readonly input?: undefined; readonly output?: StandardSchemaV1<unknown, Result> },
  ): RemoteTask<Args, Result>;
  remoteTask<const In extends Schemas, Result = unknown>(
    name: string,
    options: Omit<RemoteTaskOptions, "input" | "output"> & {
      readonly input: In;
      readonly output?: StandardSchemaV1<unknown, Result>;
    },
  ): RemoteTask<InputsOf<In>, Result>;
  remoteTask(name: string, options: RemoteTaskOptions = {}): unknown {
    checkKeys("A remote task", options, REMOTE_TASK_OPTIONS);
    return createRemoteTask(this.#define({ portable: true, ...options, name }), this.#sender);
  }

  /** The result of any task, by its id. */
  result<Result = unknown>(id: string): AsyncResult<Result> {
    if (typeof id !== "string" || id === "") throw invalid("A task's id", id, "a string that is not empty");
    return new AsyncResult(this.#results, id);
  }

  worker(options: WorkerOptions = {}): Worker {
    const host = {
      connection: this.connection,
      tasks: this.#tasks,
      sender: this.#sender,
      results: this.#results,
      accept: this.#accept,
      report: (message: string, error: unknown): void => this.#status.emit({ type: "error", message, error }),
    };
    return new Worker(host, options);
  }

  /** Hears of the broker, the backend, and tasks that fail. Returns a function that removes the listener. */
  onStatus(listener: StatusListener): () => void {
    return this.#status.add(listener);
  }

  /** Gives running tasks until the timeout, 10s by default, then lets go of everything, so the process can exit. */
  async close(options: { readonly timeout?: Duration } = {}): Promise<void> {
    await this.connection.close(options);
    await this.#results.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #define(options: TaskOptions, handler?: AnyHandler): TaskDefinition {
    if (options.serializer !== undefined) this.serializers.sends(options.serializer);
    return new TaskDefinition(options, handler);
  }
}
