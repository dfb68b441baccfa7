import assert from "node:assert/strict";
import { SimpleBuffer, SimpleQueue } from "../../src/index.ts";
import { type Check, fails } from "./fixture.ts";
import { range, until } from "./waiting.ts";

export function conveniences(check: Check): void {
  check("SimpleQueue puts, gets with a timeout, counts and clears", [], async (t) => {
    await using simple = new SimpleQueue(t.connection, t.newQueue().name);
    assert.equal(await simple.get({ timeout: "100ms" }), undefined);
    const waiting = simple.get();
    await simple.put("first");
    const message = await waiting;
    assert.deepEqual([message?.payload, await message?.ack()], ["first", true]);
    await simple.put("second");
    await until(() => simple.size(), 1);
    assert.equal(await simple.clear(), 1);
  });

  check("SimpleBuffer's messages are transient and come settled", [], async (t) => {
    await using buffer = new SimpleBuffer(t.connection, t.newQueue().name);
    await buffer.put(1);
    const message = await buffer.get();
    assert.deepEqual([message?.payload, message?.settled, message?.properties.deliveryMode], [1, true, "transient"]);
  });

  check("each request gets its own reply, or times out", [], async (t) => {
    const { name: routingKey } = await t.queue();
    const server = await t.connect().consume<number>(routingKey, (n, message) => message.reply(n * n), { prefetch: 5 });
    const replies = await Promise.all(range(5).map((n) => t.connection.request(n, { routingKey })));
    assert.deepEqual(replies, [0, 1, 4, 9, 16]);
    await server.cancel();
    await fails(t.connection.request(1, { routingKey, timeout: "200ms" }), "TIMEOUT");
  });

  check("closing a channel hands back what it holds, and leaves the connection", [], async (t) => {
    const queue = await t.queue({}, ["m"]);
    const channel = t.connection.channel();
    await t.next(channel.queue(queue.name));
    await channel.close();
    await fails(channel.producer().publish(1, { routingKey: queue.name }), "CLOSED");
    await t.holds(queue, ["m"]);
    assert.equal((await t.connection.health()).ok, true);
  });
}
