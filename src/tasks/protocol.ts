import { MekabuError, quote } from "../../base/errors.ts";
import { parseTimestamp } from "../../serializers/python.ts";
import type { Table } from "../../transports/entities.ts";

/** One call of a task, as Celery's protocol 2 carries it. */
export interface TaskCall {
  readonly id: string;
  readonly task: string;
  readonly args: readonly unknown[];
  readonly kwargs: Table;
  readonly retries: number;
  readonly eta?: Date;
  readonly expires?: Date;
  readonly rootId: string;
  readonly parentId?: string;
  readonly groupId?: string;
  /** Nothing leaves the choice to the task. */
  readonly ignoreResult?: boolean;
}

export interface ReceivedCall extends TaskCall {
  /** It came from Python, so what goes back must be readable there. */
  readonly foreign: boolean;
  /** The canvas steps that are to follow from it. */
  readonly followUps: readonly string[];
}

const NO_FOLLOW_UPS = Object.freeze({ callbacks: null, errbacks: null, chain: null, chord: null });
const FOLLOW_UPS = Object.keys(NO_FOLLOW_UPS);

export function writeHeaders(call: TaskCall, origin: string): Table {
  return {
    lang: "js",
    task: call.task,
    id: call.id,
    root_id: call.rootId,
    parent_id: call.parentId ?? null,
    group: call.groupId ?? null,
    retries: call.retries,
    eta: writeTime(call.eta),
    expires: writeTime(call.expires),
    origin,
    ignore_result: call.ignoreResult,
  };
}

export function writeBody({ args, kwargs }: TaskCall): unknown {
  return [args, kwargs, NO_FOLLOW_UPS];
}

/** Python before 3.11 cannot read `Z`. */
export function writeTime(time: Date | undefined): string | null {
  return time ? `${time.toISOString().slice(0, -1)}+00:00` : null;
}

/** The id under which to record what became of a message, even of one that cannot be read. */
export function readId(headers: Table): string | undefined {
  return text(headers.id);
}

export function readCall(headers: Table, body: unknown): ReceivedCall {
  const [id, task] = [readId(headers), text(headers.task)];
  if (!id || !task) throw malformed("it lacks the headers `task` and `id` of Celery's protocol 2");
  const [args, kwargs, embed]: unknown[] = Array.isArray(body) ? body : [];
  if (!Array.isArray(args) || typeof kwargs !== "object" || kwargs === null || Array.isArray(kwargs)) {
    throw malformed(`the body of task ${quote(task)} is not [args, kwargs, options]`);
  }
  const retries = Number(headers.retries ?? 0);
  if (!Number.isSafeInteger(retries) || retries < 0) throw malformed("its header `retries` is not a count");
  const followUp = (name: string): boolean => {
    const steps = (embed as Table | null | undefined)?.[name];
    return Array.isArray(steps) ? steps.length > 0 : Boolean(steps);
  };
  return {
    id,
    task,
    args,
    kwargs: kwargs as Table,
    retries,
    eta: readTime(headers, "eta"),
    expires: readTime(headers, "expires"),
    rootId: text(headers.root_id) ?? id,
    parentId: text(headers.parent_id),
    groupId: text(headers.group),
    // Older Celery sends false when the caller said nothing.
    ignoreResult: headers.ignore_result === true || undefined,
    foreign: headers.lang !== "js",
    followUps: FOLLOW_UPS.filter(followUp),
  };
}

function readTime(headers: Table, name: string): Date | undefined {
  const value = headers[name];
  if (value === undefined || value === null) return undefined;
  const time = parseTimestamp(String(value));
  if (!time) throw malformed(`its header \`${name}\` is not an ISO 8601 time`);
  return time;
}

function text(value: unknown): string | undefined {
  return typeof value === "string" && value !== "" ? value : undefined;
}

function malformed(why: string): MekabuError {
  return new MekabuError("BAD_TASK_MESSAGE", `The message is not a task: ${why}.`);
}
