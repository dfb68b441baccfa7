import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import type { Message } from "../../src/index.ts";
import type { Check } from "./fixture.ts";
import { gate, range, until } from "./waiting.ts";

export function consuming(check: Check): void {
  check("consumers share a queue, and each message is handled once", [], async (t) => {
    const queue = await t.queue();
    const seen: number[] = [];
    const connections = [t.connect(), t.connect()];
    for (const each of connections) await each.consume<number>(queue.name, (n) => seen.push(n), { prefetch: 20 });
    await t.connection.producer({ routingKey: queue.name }).publishMany(range(500));
    await until(() => seen.length >= 500);
    await Promise.all(connections.map((each) => each.close()));
    assert.deepEqual(
      seen.toSorted((a, b) => a - b),
      range(500),
    );
    await t.holds(queue, []);
  });

  check("leaving an iteration hands back what was fetched ahead, uncounted", [], async (t) => {
    const queue = await t.queue({}, range(4));
    const seen: unknown[] = [];
    for await (const message of t.connection.consumer([queue.declaration])) {
      await message.ack();
      if (seen.push(message.payload) === 2) break;
    }
    const rest = [await t.next(queue), await t.next(queue)];
    t.same([...seen, ...rest.map(({ payload }) => payload)], range(4));
    assert.deepEqual(
      rest.map(({ deliveryCount }) => deliveryCount),
      [1, 1],
    );
  });

  check("prefetch bounds what is held, and concurrency what runs", [], async (t) => {
    const queue = await t.queue({}, range(10));
    const { opened, open } = gate();
    let started = 0;
    await t.connection.consume(queue.declaration, () => opened.then(void started++), { prefetch: 5, concurrency: 2 });
    await until(async () => [started, await t.taken(queue, 10)], [2, 5]);
    await sleep(200);
    assert.deepEqual([started, await t.taken(queue, 10)], [2, 5]);
    open();
    await until(() => started, 10);
  });

  check("several queues are served in turn", [], async (t) => {
    const queues = [await t.queue({}, range(50).fill(0)), await t.queue({}, range(5).fill(1))];
    const { opened, open } = gate();
    const seen: unknown[] = [];
    await t.connection.consume(
      queues.map(({ name }) => name),
      (n) => opened.then(() => seen.push(n)),
    );
    await until(() => Promise.all(queues.map((queue, i) => t.taken(queue, i === 0 ? 50 : 5))), [10, 5]);
    await sleep(200);
    open();
    await until(() => seen.length, 55);
    assert.ok(seen.lastIndexOf(1) <= 10, `the short queue waited: ${seen}`);
  });

  check("queues are added and cancelled while running", [], async (t) => {
    const [first, second] = [await t.queue(), await t.queue({}, ["second"])];
    const seen: unknown[] = [];
    const consumer = await t.connection.consume(first.declaration, (payload) => seen.push(payload));
    await consumer.cancelQueue(first.name);
    await first.publish("first");
    await consumer.addQueue(second.declaration);
    await until(() => seen, ["second"]);
    assert.deepEqual(consumer.queues, [second.name]);
    await t.holds(first, ["first"]);
  });

  check("a paused consumer takes nothing until it resumes", [], async (t) => {
    const queue = await t.queue();
    const seen: unknown[] = [];
    const consumer = await t.connection.consume(queue.declaration, (payload) => seen.push(payload));
    await consumer.pause();
    await queue.publish(1);
    await sleep(200);
    await until(() => queue.size(), 1);
    assert.deepEqual([seen, consumer.ready], [[], false]);
    await consumer.resume();
    await until(() => [seen, consumer.ready], [[1], true]);
  });

  check("recover has what is unsettled delivered again", [], async (t) => {
    const queue = await t.queue({}, ["m"]);
    const consumer = t.connection.consumer(queue.declaration, { prefetch: 1 });
    const seen: Message[] = [];
    for await (const message of consumer) {
      if (seen.push(message) === 2) break;
      await consumer.recover();
    }
    assert.deepEqual(
      seen.map(({ deliveryCount }) => deliveryCount),
      [1, 2],
    );
    assert.deepEqual(await Promise.all(seen.map((message) => message.ack())), [false, true]);
  });

  check("drain finishes what was fetched and takes no more", [], async (t) => {
    const queue = await t.queue({}, range(8));
    const { opened, open } = gate();
    let finished = 0;
    const consumer = await t.connection.consume(queue.declaration, () => opened.then(() => finished++), {
      prefetch: 3,
      concurrency: 1,
    });
    await until(() => t.taken(queue, 8), 3);
    const drained = consumer.drain();
    await until(async () => (await queue.stats()).consumers ?? 0, 0);
    open();
    await drained;
    assert.deepEqual([finished, await queue.size()], [3, 5]);
  });

  check("close does not wait for ever for a handler, and loses nothing", [], async (t) => {
    const queue = await t.queue({}, ["m"]);
    const connection = t.connect();
    const started = gate();
    await connection.consume(queue.declaration, () => new Promise(started.open));
    await started.opened;
    await connection.close({ timeout: "100ms" });
    await t.holds(queue, ["m"]);
  });

  check("a consumer whose queue is deleted declares it again", [], async (t) => {
    const queue = await t.queue();
    const seen: unknown[] = [];
    await t.connect().consume(queue.declaration, (payload) => seen.push(payload));
    await queue.delete();
    await until(() => t.exists(queue));
    await queue.publish("m");
    await until(() => seen, ["m"]);
  });

  check("cancel does not wait for a running handler, whose ack still counts", [], async (t) => {
    const queue = await t.queue({}, ["m"]);
    const [started, allowed] = [gate(), gate()];
    let acked: boolean | undefined;
    const consumer = await t.connection.consume(queue.declaration, async (_, message) => {
      started.open();
      await allowed.opened;
      acked = await message.ack();
    });
    await started.opened;
    await consumer.cancel();
    allowed.open();
    await until(() => acked);
    await t.holds(queue, []);
  });

  check("consumer arguments reach the broker", ["brokerArguments"], async (t) => {
    const queue = t.newQueue({ consumerArguments: { "x-priority": "not a number" } });
    await assert.rejects(
      t.connection.consume(queue, () => {}),
      /x-priority/,
    );
  });
}
