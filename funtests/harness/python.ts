import { Child } from "./child.ts";
import { PYTHON } from "./needs.ts";
import type { Address } from "./server.ts";

export function startPython(args: readonly string[], env: Record<string, string> = {}, input = ""): Child {
  const base = {
    PYTHONPATH: "funtests/interop",
    PYTHONDONTWRITEBYTECODE: "1",
    PYTHONUNBUFFERED: "1",
    C_FORCE_ROOT: "1",
  };
  return new Child([PYTHON, ...args], { ...base, ...env }, input);
}

/** Runs the indented body of a function whose argument `given` and whose return value travel as JSON. */
export async function python(body: string, given: unknown = null, env: Record<string, string> = {}): Promise<unknown> {
  const program = `import json, sys\ndef main(given):${body}\nprint(json.dumps(main(json.load(sys.stdin))))`;
  await using child = startPython(["-c", program], env, JSON.stringify(given));
  return JSON.parse(await child.output());
}

/** kombu takes an SQS endpoint from the URL. */
export function kombuUrl({ url, transportOptions: { endpoint } }: Address): string {
  return endpoint ? url + new URL(String(endpoint)).host : url;
}
