import { sleep } from "../../base/bell.ts";
import { toMillis } from "../../base/duration.ts";
import { MekabuError } from "../../base/errors.ts";
import { checkKeys, invalid } from "../../base/options.ts";
import type { Message } from "../messaging/message.ts";
import { isFinal, type TaskState } from "../results/record.ts";
import type { Results } from "../results/results.ts";
import { Retry, type RetryOptions, type TaskContext } from "../tasks/context.ts";
import type { ReceivedCall } from "../tasks/protocol.ts";

/** One delivery of a task call. */
export class Run {
  readonly call: ReceivedCall;
  readonly message: Message;
  readonly #results: Results;
  readonly #ignored: boolean;
  readonly #portable: boolean;

  constructor(
    call: ReceivedCall,
    message: Message,
    results: Results,
    task: { ignoreResult?: boolean; portable?: boolean },
  ) {
    this.call = call;
    this.message = message;
    this.#results = results;
    this.#ignored = call.ignoreResult ?? task.ignoreResult ?? false;
    this.#portable = call.foreign || task.portable === true;
  }

  /** Waits out an outage of the backend for as long as the message is held, rather than running the task again. */
  async store(state: TaskState, value: unknown): Promise<void> {
    const { id, parentId, groupId } = this.call;
    while (!this.#ignored) {
      try {
        return await this.#results.store({ id, state, value, parentId, groupId }, this.#portable);
      } catch (error) {
        if (!(error instanceof MekabuError && error.retryable) || this.message.signal.aborted) throw error;
        await sleep(1000, this.message.signal);
      }
    }
  }

  readonly context = (): TaskContext => {
    const { call, message } = this;
    return {
      id: call.id,
      name: call.task,
      args: call.args,
      kwargs: call.kwargs,
      retries: call.retries,
      rootId: call.rootId,
      parentId: call.parentId,
      groupId: call.groupId,
      headers: message.headers,
      deliveryInfo: message.deliveryInfo,
      get signal(): AbortSignal {
        return message.signal;
      },
      retry: (options: RetryOptions = {}) => {
        checkKeys("retry", options, { error: true, countdown: true });
        throw new Retry(toMillis(options.countdown, "countdown"), options.error);
      },
      updateState: async (state, info) => {
        if (typeof state !== "string" || state === "" || isFinal(state) || state === "RETRY") {
          throw invalid("The state", state, 'one of your own, such as "PROGRESS"');
        }
        await this.store(state, info);
      },
    };
  };
}
