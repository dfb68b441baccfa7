import { MekabuError, messageOf, quote } from "../../base/errors.ts";
import type { SerializerRegistry } from "../../serializers/index.ts";
import type { Table } from "../../transports/entities.ts";
import { packFailure, tracebackOf, unpackFailure } from "./failure.ts";

/** Celery's states, or one of your own. PENDING means that nothing is stored: the task waits, or its id is unknown. */
export type TaskState = "PENDING" | "STARTED" | "RETRY" | "SUCCESS" | "FAILURE" | "REVOKED" | (string & {});

export interface TaskRecord {
  readonly id: string;
  readonly state: TaskState;
  /** The return value, the error, or what came with a state of your own. */
  readonly value: unknown;
  readonly traceback?: string;
  readonly parentId?: string;
  readonly groupId?: string;
}

export function isFinal(state: TaskState): boolean {
  return state === "SUCCESS" || state === "FAILURE" || state === "REVOKED";
}

function carriesError(state: TaskState): boolean {
  return state === "FAILURE" || state === "RETRY" || state === "REVOKED";
}

/** Records in the form of Celery's result metadata. It names no format, so writer and reader must agree on one. */
export class RecordCodec {
  readonly #serializers: SerializerRegistry;
  readonly #serializer: string;
  #content: { readonly contentType: string; readonly contentEncoding: string } | undefined;

  constructor(serializers: SerializerRegistry, serializer: string) {
    this.#serializers = serializers;
    this.#serializer = serializer;
  }

  encode({ id, state, value, parentId, groupId }: TaskRecord, portable: boolean): Buffer {
    const failed = carriesError(state);
    // The Redis backend looks for the state at the start.
    const meta: Record<string, unknown> = {
      status: state,
      result: failed ? packFailure(this.#serializers, value) : value,
      traceback: (failed && tracebackOf(value)) || null,
      children: [],
      date_done: isFinal(state) ? `${new Date().toISOString().slice(0, -1)}000+00:00` : null,
      task_id: id,
    };
    // Python can read a record with no result. Our tag for `undefined` would make it unreadable there.
    if (meta.result === undefined) Object.assign(meta, { result: null, mekabu_void: true });
    if (parentId) meta.parent_id = parentId;
    if (groupId) meta.group_id = groupId;
    return this.#serializers.encode(meta, { serializer: this.#serializer, portable, root: "meta" }).body;
  }

  decode(id: string, body: Buffer | undefined): TaskRecord {
    if (!body) return { id, state: "PENDING", value: undefined };
    this.#content ??= this.#serializers.encode({}, { serializer: this.#serializer });
    let meta: Table;
    try {
      meta = Object(this.#serializers.decode({ ...this.#content, body }, { accept: [this.#serializer] }));
      if (typeof meta.status !== "string") throw new Error("It has no status.");
    } catch (cause) {
      const message = `The result of task ${quote(id)} cannot be read as ${this.#serializer}, the resultSerializer.`;
      throw new MekabuError("DECODE_FAILED", `${message} ${messageOf(cause)}`, { cause });
    }
    const state = meta.status;
    const traceback = typeof meta.traceback === "string" ? meta.traceback : undefined;
    const result = meta.mekabu_void ? undefined : meta.result;
    return {
      id,
      state,
      traceback,
      value: carriesError(state) ? unpackFailure(this.#serializers, result, traceback) : result,
    };
  }
}
