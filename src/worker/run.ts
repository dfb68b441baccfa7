import { sleep } from "../../base/bell.ts";
import { MekabuError } from "../../base/errors.ts";
import { carriesError, type TaskState } from "../results/record.ts";
import type { Results } from "../results/results.ts";
import { Context, type Surroundings } from "../tasks/context.ts";
import type { TaskDefinition } from "../tasks/definition.ts";
import type { TaskCall } from "../tasks/protocol.ts";
import type { Carrier } from "./carrier.ts";

const OUTAGE_PAUSE_MILLIS = 1000;

/** Why a run was ended from outside. */
export type Ending = "expired" | "revoked" | "terminated" | "time limit" | "crash" | "hand-back";

/** One delivery of a call, as the worker sees it. */
export class Run extends Context {
  readonly carrier: Carrier;
  /** By `performance.now()`, once it is in the pool. */
  startedAt: number | undefined;
  ending: { readonly kind: Ending; readonly error: MekabuError } | undefined;
  /** Called when the task really begins, which may be after a thread or process has started for it. */
  onBegin: (() => void) | undefined;
  /** Set by the pool for as long as the task runs. */
  onEnd: ((error: MekabuError) => void) | undefined;
  /** The process that runs it, if that is not this one. */
  pid: number | undefined;

  constructor(call: TaskCall, task: TaskDefinition, carrier: Carrier, surroundings: Surroundings) {
    super(call, task, carrier, surroundings);
    this.carrier = carrier;
  }

  /** Frees its slot, whatever the task does. Returns the error, for a caller that throws it. */
  end(kind: Ending, error: MekabuError): MekabuError {
    this.ending ??= { kind, error };
    this.abort(error);
    this.onEnd?.(this.ending.error);
    return this.ending.error;
  }

  /** Throws at once if the value cannot be serialized. */
  store(results: Results, state: TaskState, value: unknown): Promise<unknown> {
    const { call, options, children } = this;
    if ((call.ignoreResult ?? options.ignoreResult) && !(carriesError(state) && options.storeErrorsEvenIfIgnored))
      return Promise.resolve();
    const audience = options.portable ? { ...call, portable: true } : call;
    const { id, parentId, groupId } = call;
    return this.insist(() => results.store({ id, state, value, parentId, groupId, children }, audience));
  }

  /**
   * Waits out an outage for as long as the message is held, rather than running the task again. The first try is made
   * even if the message is lost, and needs no signal, which is costly to make.
   */
  insist<T>(work: () => Promise<T>): Promise<T> {
    return work().catch(async (error: unknown) => {
      if (!(error instanceof MekabuError && error.retryable) || this.carrier.signal.aborted) throw error;
      if (this.ending?.kind === "hand-back") throw this.ending.error;
      await sleep(OUTAGE_PAUSE_MILLIS, this.carrier.signal);
      return this.insist(work);
    });
  }
}
