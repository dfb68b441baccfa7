import { MekabuError, quote } from "../../base/errors.ts";
import { invalid } from "../../base/options.ts";
import { RetrySchedule } from "../../base/retry.ts";
import { validate } from "../../serializers/validate.ts";
import type { Table } from "../../transports/entities.ts";
import { checkName } from "../messaging/values.ts";
import type { TaskContext } from "./context.ts";
import type { TaskOptions } from "./options.ts";

export type AnyHandler = (...args: never[]) => unknown;

/** A task without its types: its options, and how arguments and results are bound and checked. */
export class TaskDefinition {
  readonly name: string;
  readonly options: TaskOptions;
  readonly retry: RetrySchedule;
  readonly #handler: ((...args: unknown[]) => unknown) | undefined;

  /** A task that runs elsewhere has no handler. */
  constructor(options: TaskOptions, handler?: AnyHandler) {
    const { name, input = [], output, params = [] } = options;
    checkName("A task's name", name);
    if (name === "") throw invalid("A task's name", name, 'a name such as "tasks.add"');
    if (!Array.isArray(input) || ![...input, ...(output ? [output] : [])].every((schema) => schema?.["~standard"])) {
      throw new MekabuError(
        "INVALID_OPTION",
        `Task ${quote(name)}: input must be a list of Standard Schemas, and output one.`,
      );
    }
    if (
      !Array.isArray(params) ||
      params.some((param) => typeof param !== "string") ||
      new Set(params).size < params.length
    ) {
      throw invalid("params", params, "a list of different names");
    }
    this.name = name;
    this.options = options;
    this.retry = new RetrySchedule("retry", options.retry ?? {}, { max: 3 });
    this.#handler = handler as ((...args: unknown[]) => unknown) | undefined;
  }

  /** Whether there is anything to check in a call's arguments. */
  get checksInput(): boolean {
    return this.options.input !== undefined;
  }

  /** The arguments as the handler gets them. Keywords that are not in `params` come last, as one object. */
  async arguments(args: readonly unknown[], kwargs: Table): Promise<readonly unknown[]> {
    const { input, params = [] } = this.options;
    const bound = this.#bind(args, kwargs);
    if (!input) return bound;
    if (bound.length > input.length) {
      throw this.#refuse(`it takes ${input.length} arguments, and was given ${bound.length}`);
    }
    const checked: unknown[] = [];
    for (const [i, schema] of input.entries()) {
      const which = params[i] === undefined ? i + 1 : quote(params[i]);
      checked.push(await validate(schema, bound[i], `Argument ${which} of task ${quote(this.name)}`));
    }
    return checked;
  }

  run(context: () => TaskContext, args: readonly unknown[]): unknown {
    return this.options.bind ? this.#handler?.(context(), ...args) : this.#handler?.(...args);
  }

  /** The result as its schema gives it, perhaps as a promise. */
  readonly result = (value: unknown): unknown => {
    const { output } = this.options;
    return output ? validate(output, value, `The result of task ${quote(this.name)}`) : value;
  };

  #bind(args: readonly unknown[], kwargs: Table): readonly unknown[] {
    const keywords = Object.entries(kwargs);
    if (keywords.length === 0) return args;
    const { params = [] } = this.options;
    const bound = [...args];
    const others = keywords.filter(([keyword, value]) => {
      const place = params.indexOf(keyword);
      if (place < 0) return true;
      if (place < args.length) throw this.#refuse(`${quote(keyword)} was given both by position and by keyword`);
      bound[place] = value;
      return false;
    });
    if (others.length > 0) bound[Math.max(args.length, params.length)] = Object.fromEntries(others);
    return Array.from(bound);
  }

  #refuse(why: string): MekabuError {
    return new MekabuError("VALIDATION_FAILED", `The call of task ${quote(this.name)} is invalid: ${why}.`);
  }
}
