import assert from "node:assert/strict";
import { type Check, fails } from "./fixture.ts";
import { gate, until } from "./waiting.ts";

export function tasks(check: Check): void {
  check("a task returns its result, or its error", [], async (t) => {
    const { app } = await t.app();
    const divide = app.task("divide", (x: bigint, y: bigint) => x / y);
    await app.worker().start();
    assert.equal(await (await divide.delay(6n, 3n)).get(), 2n);
    await assert.rejects((await divide.delay(1n, 0n)).get(), RangeError);
  });

  check("tasks with an ETA run once, not early, and do not fill the worker", [], async (t) => {
    const { app } = await t.app();
    const runs: number[] = [];
    const now = app.task("now", () => runs.push(Date.now()));
    await app.worker({ concurrency: 2 }).start();
    for (let i = 0; i < 5; i++) await now.applyAsync([], { countdown: "1h" });
    const eta = new Date(Date.now() + 1000);
    assert.equal(await (await now.applyAsync([], { eta })).get(), 1);
    assert.ok((runs[0] as number) >= eta.getTime());
  });

  check("a task is retried by its policy", [], async (t) => {
    const { app } = await t.app();
    const flaky = app.task(
      { name: "flaky", bind: true, retry: { max: 2, delay: "20ms" } },
      ({ retries }, needed: number) => {
        if (retries < needed) throw new Error(`try ${retries}`);
        return retries;
      },
    );
    await app.worker().start();
    assert.equal(await (await flaky.delay(2)).get(), 2);
    await assert.rejects((await flaky.delay(3)).get(), { message: "try 2" });
  });

  check("an unknown task waits for a worker that knows it, but not for ever", [], async (t) => {
    const { app: old, queue } = await t.app();
    const lost = await old.remoteTask("nobody's").delay();
    const impatient = await old.worker({ unknownTask: { max: 2, delay: "20ms" } }).start();
    await fails(lost.get(), "UNKNOWN_TASK", /3 tries/);
    assert.equal((await t.deadLetter(queue)).headers.id, lost.id);
    await impatient.stop();

    const result = await old.remoteTask("newer").delay();
    await old.worker({ unknownTask: { max: 1000, delay: "20ms", factor: 1 } }).start();
    const { app: recent } = await t.app(queue);
    recent.task("newer", () => "ran");
    await recent.worker().start();
    assert.equal(await result.get(), "ran");
  });

  check("a worker that is stopped mid-task hands it to the next", [], async (t) => {
    const { app, queue } = await t.app();
    const started = gate();
    let runs = 0;
    const task = app.task("stuck once", () => (runs++ === 0 ? new Promise(started.open) : "done"));
    const first = await app.worker().start();
    const result = await task.delay();
    await started.opened;
    await first.stop({ timeout: "50ms" });
    await until(() => queue.size(), 1);
    await app.worker().start();
    assert.equal(await result.get(), "done");
  });
}
