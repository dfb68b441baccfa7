import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { inspect, isDeepStrictEqual } from "node:util";

/** A name that no other test, or earlier run, has used on a shared broker. */
export function unique(stem: string): string {
  return `${stem}-${randomBytes(5).toString("hex")}`;
}

/** Polls until the value equals `expected`. The deadline is only there to end a test that has failed. */
export async function until<T>(look: () => T | Promise<T>, expected: unknown = true, deadline = 45_000): Promise<void> {
  const end = Date.now() + deadline;
  for (;;) {
    const found = await look();
    if (isDeepStrictEqual(found, expected)) return;
    if (Date.now() > end) throw new Error(`${look} stayed ${inspect(found)}, and never became ${inspect(expected)}`);
    await sleep(20);
  }
}

export interface Gate {
  readonly opened: Promise<void>;
  open(): void;
}

/** Holds a handler until the test lets it go. */
export function gate(): Gate {
  let open = (): void => {};
  const opened = new Promise<void>((resolve) => {
    open = resolve;
  });
  return { opened, open };
}

export function range(length: number): number[] {
  return Array.from({ length }, (_, i) => i);
}
