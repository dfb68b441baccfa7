import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { type Check, fails } from "./fixture.ts";
import { range, until } from "./waiting.ts";

export function settling(check: Check): void {
  check("ack and reject remove a message, and a second settle is an error", [], async (t) => {
    const queue = await t.queue({}, [1, 2]);
    const connection = t.connect();
    const [first, second] = [await t.next(connection.queue(queue.name)), await t.next(connection.queue(queue.name))];
    assert.deepEqual([await second.ack(), await first.reject()], [true, true]);
    await fails(second.requeue(), "ALREADY_SETTLED", /by ack/);
    await fails(first.ack(), "ALREADY_SETTLED", /by reject/);
    await connection.close();
    await t.holds(queue, []);
  });

  check("a requeue counts as a delivery, and deferring does not", [], async (t) => {
    const queue = await t.queue({}, ["m"]);
    const counts: number[] = [];
    for (const step of ["requeue", "defer", "requeue", "ack"] as const) {
      const message = await t.next(queue);
      counts.push(message.deliveryCount);
      await (step === "defer" ? message.defer("50ms") : message[step]());
    }
    assert.deepEqual(counts, [1, 2, 2, 3]);
  });

  check("closing returns what was not settled, and its receipt then settles nothing", [], async (t) => {
    const queue = await t.queue({}, ["m"]);
    const connection = t.connect();
    const stale = await t.next(connection.queue(queue.name));
    await connection.close();
    const again = await t.next(queue);
    assert.deepEqual([again.deliveryCount, stale.signal.aborted, await stale.ack()], [2, true, false]);
    assert.equal(await again.ack(), true);
  });

  check("work that outlasts its lease is not handed out twice", [], async (t) => {
    const queue = await t.queue({}, range(4));
    const [started, finished]: [unknown[], unknown[]] = [[], []];
    const work = async (n: unknown): Promise<void> => {
      started.push(n);
      await sleep(n === 0 ? 7000 : 0);
      finished.push(n);
    };
    for (const _ of range(2)) {
      await t.connect({ visibilityTimeout: "3s" }).consume(queue.declaration, work, { prefetch: 5, concurrency: 1 });
    }
    await until(() => finished.length, 4);
    assert.deepEqual(started.toSorted(), range(4));
  });

  check("noAck settles a message before it is handled", [], async (t) => {
    const queue = await t.queue({}, [1, 2]);
    const connection = t.connect();
    await until(async () => (await connection.queue(queue.name).get({ noAck: true }))?.settled);
    const settled: boolean[] = [];
    const fail = (_: unknown, message: { settled: boolean }): never =>
      assert.fail(String(settled.push(message.settled)));
    await connection.consume(queue.declaration, fail, { noAck: true, backoff: { delay: 0 } });
    await until(() => settled, [true]);
    await connection.close();
    await t.holds(queue, []);
  });

  check("a requeued message goes to the back of its queue", ["ordered"], async (t) => {
    const queue = await t.queue({}, [1, 2, 3]);
    await (await t.next(queue)).requeue();
    await t.holds(queue, [2, 3, 1]);
  });
}
