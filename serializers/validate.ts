import type { StandardSchemaV1 } from "@standard-schema/spec";
import { MekabuError, quote } from "../base/errors.ts";

/** The schema's output, as a promise only if the schema is asynchronous. `subject` begins the error's message. */
export function validate<Output>(
  schema: StandardSchemaV1<unknown, Output>,
  value: unknown,
  subject: string,
): Output | Promise<Output> {
  const judge = (result: StandardSchemaV1.Result<Output>): Output => {
    if (!result.issues) return result.value;
    const faults = result.issues.slice(0, 5).map(({ path = [], message }) => {
      const field = formatPath(path.map((step) => (typeof step === "object" ? step.key : step)));
      return field ? `${field.replace(/^\./, "")}: ${message}` : message;
    });
    throw new MekabuError("VALIDATION_FAILED", `${subject} is invalid: ${faults.join("; ")}`);
  };
  const result = schema["~standard"].validate(value);
  return result instanceof Promise ? result.then(judge) : judge(result);
}

/** Such as `.items[2]["first name"]`. */
export function formatPath(path: readonly PropertyKey[]): string {
  const step = (key: PropertyKey): string => {
    if (typeof key !== "string") return `[${String(key)}]`;
    return /^[a-z_$][\w$]{0,99}$/i.test(key) ? `.${key}` : `[${quote(key)}]`;
  };
  return path.map(step).join("");
}
