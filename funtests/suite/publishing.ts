import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import type { Capabilities, PublishOptions } from "../../src/index.ts";
import { type Check, fails } from "./fixture.ts";
import { range, unique, until } from "./waiting.ts";

export function publishing(check: Check): void {
  check("headers and properties arrive as they were sent", [], async (t) => {
    const queue = await t.queue();
    const many = Object.fromEntries(range(30).map((i) => [`h${i}`, i]));
    const headers = {
      ...many,
      text: "é\r\n☃",
      numbers: [-1, 128, 3600, 2 ** 40, -(2 ** 40), 1.5],
      nested: { "!": null },
    };
    const properties = {
      correlationId: "c",
      replyTo: "r",
      messageId: "m",
      type: "t",
      appId: "a",
      timestamp: 1_700_000_000,
    };
    await queue.publish({ name: "cat" }, { headers, ...properties, deliveryMode: "transient" });
    const message = await t.next(queue);
    assert.deepEqual([message.payload, message.body.toString()], [{ name: "cat" }, '{"name":"cat"}']);
    assert.deepEqual(message.headers, headers);
    const expected = { ...properties, deliveryMode: "transient", contentType: "application/json" };
    assert.deepEqual(message.properties, { ...message.properties, ...expected });
    assert.deepEqual(message.deliveryInfo, {
      queue: queue.name,
      exchange: "",
      routingKey: queue.name,
      redelivered: false,
    });
  });

  check("text, bytes, an empty body and compressed bodies arrive whole", [], async (t) => {
    const queue = await t.queue();
    const bodies = [
      ["plain ☃", { serializer: "text" }],
      [randomBytes(100_000), {}],
      [Buffer.alloc(0), {}],
      ["z".repeat(2_000_000), { compression: "gzip" }],
      [new Map([[1n, new Date(0)]]), { serializer: "msgpack", compression: "brotli" }],
    ] as const;
    for (const [payload, options] of bodies) {
      await queue.publish(payload, options);
      assert.deepEqual((await t.next(queue)).payload, payload);
    }
  });

  check("publishes keep the order of their calls, however each is prepared", ["ordered"], async (t) => {
    const queue = t.connection.queue(t.newQueue());
    const large = "z".repeat(1_000_000);
    await Promise.all([queue.publish(1), queue.publish(large, { compression: "gzip" }), queue.publish(3)]);
    await t.holds(queue, [1, large, 3]);
  });

  check("a failed publish leaves its neighbours and the next one alone", [], async (t) => {
    const queue = await t.queue();
    const producer = t.connect({ maxMessageSize: 1000 }).producer({ routingKey: queue.name, mandatory: true });
    const noExchange = t.connection.capabilities.exchanges ? "NOT_FOUND" : "UNSUPPORTED";
    await Promise.all([
      producer.publish(1),
      fails(producer.publish(0, { routingKey: unique("missing") }), "UNROUTABLE"),
      fails(producer.publish(0, { exchange: unique("missing") }), noExchange),
      fails(producer.publish("x".repeat(1000)), "MESSAGE_TOO_LARGE"),
      fails(producer.publish(Symbol.iterator), "ENCODE_FAILED"),
      fails(producer.publish(0, { signal: AbortSignal.abort() }), "ABORTED", /not sent/),
      producer.publish(2),
    ]);
    await producer.publish(3);
    await t.holds(queue, [1, 2, 3]);
  });

  check("a full buffer refuses, and a bulk publish waits for room instead", [], async (t) => {
    const queue = await t.queue();
    const producer = t.connect({ maxPending: 20 }).producer({ routingKey: queue.name });
    const accepted = range(20).map((n) => producer.publish(n));
    await fails(producer.publish(0), "BUFFER_FULL");
    await producer.ready();
    await Promise.all(accepted);
    assert.equal(await producer.publishMany(range(200)), 200);
    await until(() => queue.size(), 220);
  });

  check("a delayed message is never early, and does not wait behind a longer delay", [], async (t) => {
    const queue = await t.queue();
    const arrivals: [unknown, number][] = [];
    await t.connection.consume(queue.declaration, (payload) => arrivals.push([payload, Date.now()]));
    await queue.publish("late", { delay: "2h" });
    const start = Date.now();
    await queue.publish("soon", { delay: "700ms", headers: { a: 1 } });
    await until(() => arrivals.map(([payload]) => payload), ["soon"]);
    assert.ok((arrivals[0]?.[1] as number) - start >= 700);
  });

  check("a delayed message keeps its exchange, key and headers", ["exchanges"], async (t) => {
    const exchange = t.newExchange({ type: "topic" });
    const queue = await t.queue({ exchange, routingKey: "a.*" });
    const producer = t.connection.producer({ exchange, delay: "100ms", headers: { a: 1 } });
    await producer.publishMany(range(50), { routingKey: "nowhere" });
    await producer.publish("m", { routingKey: "a.b" });
    const { headers, deliveryInfo, deliveryCount } = await t.next(queue);
    assert.deepEqual(
      [headers, deliveryInfo.exchange, deliveryInfo.routingKey, deliveryCount],
      [{ a: 1 }, exchange.name, "a.b", 1],
    );
  });

  check("higher priorities come first, and equals in order", ["priorities"], async (t) => {
    const queue = await t.queue({ maxPriority: 9 });
    const sent = range(60).map((n) => ({ n, priority: (n * 7 + 3) % 10 }));
    const producer = t.connection.producer<(typeof sent)[number]>({ routingKey: queue.name });
    await producer.publishMany(sent, ({ priority }) => ({ priority }));
    await t.holds(
      queue,
      sent.toSorted((a, b) => b.priority - a.priority),
    );
  });

  check("priorities above a queue's maximum count as that maximum", ["priorities"], async (t) => {
    const queue = await t.queue({ maxPriority: 2 });
    for (const priority of [1, 2, 9, 4]) await queue.publish(priority, { priority });
    await t.holds(queue, [2, 9, 4, 1]);
  });

  check("an option that the transport lacks is refused by name with the transport's", [], async (t) => {
    const queue = await t.queue();
    const asks: [keyof Capabilities, PublishOptions][] = [
      ["priorities", { priority: 1 }],
      ["expiration", { expiration: "1m" }],
      ["messageGroups", { groupId: "g" }],
      ["messageGroups", { deduplicationId: "d" }],
    ];
    for (const [, options] of asks.filter(([capability]) => !t.connection.capabilities[capability])) {
      const names = new RegExp(`${t.connection.info().transport}.*${Object.keys(options)}`);
      await fails(queue.publish(1, options), "UNSUPPORTED", names);
    }
    await t.holds(queue, []);
  });

  check("a publish to an undeclared queue creates it only with implicitQueues", [], async (t) => {
    const queue = t.connection.queue(t.newQueue());
    await t.connection.producer().publish(1, { routingKey: queue.name });
    await queue.declare();
    await t.holds(queue, t.connection.capabilities.implicitQueues ? [1] : []);
  });
}
