import { randomUUID } from "node:crypto";
import { hostname } from "node:os";
import { toMillis } from "../../base/duration.ts";
import { hasCode, MekabuError } from "../../base/errors.ts";
import { checkKeys, invalid } from "../../base/options.ts";
import type { Table } from "../../transports/entities.ts";
import { sendAll } from "../messaging/bulk.ts";
import type { PublishOptions } from "../messaging/producer.ts";
import type { Results } from "../results/results.ts";
import type { Catalog } from "./catalog.ts";
import { running } from "./context.ts";
import type { TaskDefinition } from "./definition.ts";
import { aroundSending, type Middleware, type OutgoingCall } from "./middleware.ts";
import { CALL_OPTIONS, type CallOptions } from "./options.ts";
import { type Links, type TaskCall, writeBody, writeHeaders } from "./protocol.ts";
import type { Router } from "./routing.ts";
import type { Signals } from "./signals.ts";
import { stepsOf } from "./step.ts";
import { toTime } from "./time.ts";

/** An outgoing call, with what only Mekabu's own middleware sees. */
export interface Sending extends OutgoingCall {
  readonly definition: TaskDefinition;
  readonly links: Links;
  /** Hears what is about to be published, and where to. */
  onPublish?: (call: TaskCall, to: PublishOptions) => void;
}

/** Where calls go: a producer, or in eager mode the task itself. */
export interface Outlet {
  publish(body: unknown, options: PublishOptions): Promise<void>;
  /** Pending while too many publishes are. */
  room(): Promise<void> | undefined;
}

export interface SenderParts {
  readonly outlet: Outlet;
  readonly catalog: Catalog;
  readonly router: Router;
  readonly results: Results;
  readonly signals: Signals;
  /** Mekabu's own, which go inside the user's. */
  readonly middleware: readonly Middleware<never, Sending>[];
  readonly serializer: string;
}

const NO_LINKS: Links = {};
const NO_KWARGS: Table = Object.freeze({});

/** Turns calls into messages. */
export class Sender {
  readonly #parts: SenderParts;
  readonly #pipelines = new WeakMap<TaskDefinition, (call: Sending) => Promise<void>>();
  readonly #origin = `gen${process.pid}@${hostname()}`;

  constructor(parts: SenderParts) {
    this.#parts = parts;
  }

  /** Resolves to the id of the call, once the broker has it. A call made by a running task becomes its child. */
  async send(
    definition: TaskDefinition,
    args: readonly unknown[],
    options: CallOptions,
    links = NO_LINKS,
  ): Promise<string> {
    checkKeys("applyAsync", options, CALL_OPTIONS);
    const { taskId: id = newId(), kwargs = NO_KWARGS } = options;
    if (!Array.isArray(args)) throw invalid("The arguments of applyAsync", args, "a list");
    if (typeof id !== "string" || id === "") throw invalid("taskId", id, "a string that is not empty");
    if (Object.getPrototypeOf(kwargs ?? 0) !== Object.prototype) throw invalid("kwargs", kwargs, "a plain object");
    // A step that follows from another is checked on arrival, where its failure is recorded.
    if (definition.options.input && !links.parentId) await definition.checkInput(definition.bind(args, kwargs));
    const parent = links.parentId ? undefined : running.getStore();
    const call: Sending = {
      id,
      task: definition.options,
      args,
      kwargs,
      headers: { ...options.headers },
      options,
      rootId: parent?.rootId ?? links.rootId ?? id,
      cause: links.cause,
      definition,
      links: parent ? { ...links, parentId: parent.id, rootId: parent.rootId } : links,
    };
    await this.#pipeline(definition)(call);
    parent?.addChild(call.id);
    return call.id;
  }

  /** Sends no faster than the broker takes them. Fails with a BulkError. */
  sendAll<T>(
    items: Iterable<T> | AsyncIterable<T>,
    send: (item: T, index: number) => Promise<unknown>,
  ): Promise<number> {
    return sendAll(items, send, () => this.#parts.outlet.room());
  }

  #pipeline(definition: TaskDefinition): (call: Sending) => Promise<void> {
    let pipeline = this.#pipelines.get(definition);
    if (!pipeline) {
      const { catalog, middleware } = this.#parts;
      pipeline = aroundSending<Sending>([...catalog.middleware, ...middleware], definition.options, (call) =>
        this.#publish(call),
      );
      this.#pipelines.set(definition, pipeline);
    }
    return pipeline;
  }

  async #publish(outgoing: Sending): Promise<void> {
    const { results, signals } = this.#parts;
    const { task, links } = outgoing;
    const told = signals.emit("beforePublish", task.name, { call: outgoing });
    if (told) await told;
    const answered = links.replyTo === undefined && !(outgoing.options.ignoreResult ?? task.ignoreResult);
    const replying = answered ? results.replyTo() : undefined;
    try {
      await this.#post(outgoing, replying ? await replying : links.replyTo);
    } catch (error) {
      throw inCallersTerms(error);
    }
    const confirmed = signals.emit("sent", task.name, { call: outgoing });
    if (confirmed) await confirmed;
  }

  /** Not async, so that what it builds is garbage before the broker answers. With many calls under way, that is faster. */
  #post(outgoing: Sending, replyTo: string | undefined): Promise<void> {
    const { outlet, router, serializer } = this.#parts;
    const { task, options, args, kwargs, headers } = outgoing;
    const call = toCall(outgoing);
    const route = router.route(options, task, task.name, args, kwargs);
    const { exchange, routingKey, declare, mandatory } = router.destination(route);
    const to: PublishOptions = {
      exchange,
      routingKey,
      declare,
      mandatory,
      priority: route.priority,
      headers: writeHeaders(call, this.#origin, headers),
      correlationId: call.id,
      replyTo,
      serializer: options.serializer ?? task.serializer ?? serializer,
      compression: options.compression ?? task.compression,
      portable: call.portable,
      groupId: options.groupId,
      timeout: options.timeout,
      signal: options.signal,
      transaction: options.transaction,
    };
    outgoing.onPublish?.(call, to);
    return outlet.publish(writeBody(call), to);
  }
}

/** Node joins one from twenty pieces, which stay alive while the call is under way unless the text is copied. */
function newId(): string {
  return randomUUID().toLowerCase();
}

function toCall({ id, task, definition, args, kwargs, options, links }: Sending): TaskCall {
  const { countdown, eta, link, linkError } = options;
  if (eta !== undefined && !(eta instanceof Date)) throw invalid("eta", eta, "a Date");
  if (countdown !== undefined && eta)
    throw new MekabuError("INVALID_OPTION", "Give either countdown or eta, not both.");
  // Our own workers know a task's limits, and may have been told to change them.
  const limits = definition.handler ? undefined : task;
  return {
    id,
    task: task.name,
    args,
    kwargs,
    retries: 0,
    eta: toTime(eta ? "eta" : "countdown", eta ?? countdown),
    expires: toTime("expires", options.expires ?? task.expires),
    timeLimit: toMillis(options.timeLimit ?? limits?.timeLimit, "timeLimit"),
    softTimeLimit: toMillis(options.softTimeLimit ?? limits?.softTimeLimit, "softTimeLimit"),
    ignoreResult: options.ignoreResult ?? task.ignoreResult,
    portable: options.portable ?? task.portable ?? false,
    rootId: links.rootId,
    parentId: links.parentId,
    groupId: links.groupId,
    groupIndex: links.groupIndex,
    callbacks: links.callbacks ?? stepsOf(link),
    errbacks: links.errbacks ?? stepsOf(linkError),
    chain: links.chain,
    chord: links.chord,
    awaited: links.awaited,
  };
}

/** The path to a value that cannot be serialized starts in Celery's body, which the caller never saw. */
function inCallersTerms(error: unknown): unknown {
  if (!hasCode(error, "ENCODE_FAILED")) return error;
  const message = error.message.replace(/^payload\[0\]/, "args").replace(/^payload\[1\]/, "kwargs");
  return new MekabuError("ENCODE_FAILED", message, { cause: error.cause });
}
