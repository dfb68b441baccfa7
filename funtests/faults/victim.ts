// A process for tests to kill. Usage: victim.ts <consume|work|close> <settings as JSON>
import { appendFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { App } from "mekabu";

const [role, settings = "{}"] = process.argv.slice(2);
const { url, transportOptions, backend, queue, ledger } = JSON.parse(settings);
const brokerOptions = { transportOptions, visibilityTimeout: "1s", onStatus: (): void => {} } as const;
const app = new App({ broker: url, brokerOptions, backend, defaultQueue: queue });

const step = app.task("step", async (n: number | "poison") => {
  await sleep(n === "poison" ? 0 : 200);
  if (n === "poison") process.kill(process.pid, "SIGKILL");
  return n;
});

if (role === "consume") {
  const record = async (n: unknown): Promise<void> => appendFileSync(ledger, `${await sleep(5, n)}\n`);
  await app.connection.consume(queue, record, { prefetch: 50 });
} else if (role === "work") {
  await app.worker().start();
} else {
  // Leaves a worker, a delayed message and a waiter behind, whether or not the broker is there.
  const busy = [app.worker().start(), step.applyAsync([1], { countdown: "1h" }).then((result) => result.get())];
  const settled = Promise.allSettled(busy);
  await sleep(500);
  await app.close({ timeout: "1s" });
  await settled;
}
console.log(role === "close" ? "closed" : "ready");
