import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { type BoundQueue, type Capabilities, Queue, type QueueOptions } from "../../src/index.ts";
import { type Check, fails } from "./fixture.ts";
import { until } from "./waiting.ts";

export function declaring(check: Check): void {
  check("a queue is declared, counted, purged and deleted", [], async (t) => {
    const queue = await t.queue({}, [1, 2, 3]);
    await queue.declare();
    await until(() => queue.size(), 3);
    await fails(queue.delete({ ifEmpty: true }), "NOT_EMPTY");
    assert.equal(await queue.purge(), 3);
    assert.equal(await queue.get(), undefined);
    await queue.delete({ ifEmpty: true });
    await queue.delete();
    await fails(queue.size(), "NOT_FOUND");
    await fails(queue.get(), "NOT_FOUND");
  });

  check("passive only checks, and noDeclare does nothing", [], async (t) => {
    const { name } = t.newQueue();
    const passive = t.connection.queue(new Queue(name, { passive: true }));
    await t.connection.queue(new Queue(name, { noDeclare: true })).declare();
    await fails(passive.declare(), "NOT_FOUND");
    await t.connection.queue(name).declare();
    await passive.declare();
  });

  check("a mismatched declaration fails only its own call", ["lengthLimits"], async (t) => {
    const queue = await t.queue({ maxLength: 5 }, ["kept"]);
    const clash = new Queue(queue.name, { maxLength: 6 });
    await Promise.all([fails(t.connection.queue(clash).declare(), "DECLARATION_MISMATCH", /length/i), t.queue()]);
    await fails(
      t.connection.consume(clash, () => {}),
      "DECLARATION_MISMATCH",
    );
    await t.connection.queue(queue.name).declare();
    await t.holds(queue, ["kept"]);
  });

  check("a declaration works after a trip through JSON", ["exchanges"], async (t) => {
    const exchange = t.newExchange({ type: "topic" });
    const queue = t.connection.queue(
      Queue.fromJSON(JSON.parse(JSON.stringify(t.newQueue({ exchange, routingKey: "a.*" })))),
    );
    await queue.declare();
    await t.connection.producer({ exchange }).publish(1, { routingKey: "a.b" });
    await t.holds(queue, [1]);
  });

  check("a publish declares again what another connection deleted", [], async (t) => {
    const queue = await t.queue();
    await queue.publish(1);
    await t.connect().queue(queue.name).delete();
    await queue.publish(2);
    await t.holds(queue, [2]);
  });

  check("an exclusive queue is its connection's alone, and goes with it", ["temporaryQueues"], async (t) => {
    const owner = t.connect();
    const own = owner.queue(new Queue("", { exclusive: true }));
    await own.declare();
    const other = t.connection.queue(own.declaration);
    await fails(other.declare(), "QUEUE_LOCKED");
    await fails(other.get(), "QUEUE_LOCKED");
    await t.connection.producer().publish("hello", { routingKey: own.name });
    await t.holds(own, ["hello"]);
    await owner.close();
    await until(() => t.exists(other), false);
  });

  check("an auto-delete queue outlives a pause, and goes with its last consumer", ["temporaryQueues"], async (t) => {
    const queue = await t.queue({ autoDelete: true });
    const first = await t.connection.consume(queue.declaration, () => {});
    const second = await t.connect().consume(queue.declaration, () => {});
    await fails(queue.delete({ ifUnused: true }), "IN_USE");
    await first.cancel();
    await second.pause();
    assert.equal((await queue.stats()).consumers, 1);
    await second.cancel();
    await until(() => t.exists(queue), false);
  });

  check("an unused queue expires, and a consumed one does not", ["temporaryQueues"], async (t) => {
    const used = t.connection.queue(t.newQueue({ expires: "1s" }));
    const consumer = await t.connection.consume(used.declaration, () => {});
    // To RabbitMQ a look is a use, so each look leaves the queue time to expire.
    const survives = (queue: BoundQueue): Promise<boolean> => sleep(1500).then(() => t.exists(queue));
    const unused = await t.queue({ expires: "1s" });
    await until(() => survives(unused), false);
    assert.equal((await used.stats()).consumers, 1);
    await consumer.cancel();
    await until(() => survives(used), false);
  });

  check("an option works, or is refused by name with the transport's", [], async (t) => {
    const asks: [keyof Capabilities, QueueOptions, string][] = [
      ["priorities", { maxPriority: 9 }, "maxPriority"],
      ["expiration", { messageTtl: "1m" }, "messageTtl"],
      ["lengthLimits", { maxLength: 1 }, "maxLength"],
      ["temporaryQueues", { autoDelete: true }, "autoDelete"],
      ["brokerArguments", { arguments: { "x-single-active-consumer": true } }, "x-single-active-consumer"],
    ];
    for (const [capability, options, name] of asks) {
      const declared = t.queue(options);
      if (t.connection.capabilities[capability]) await declared;
      else await fails(declared, "UNSUPPORTED", new RegExp(`${t.connection.info().transport}.*${name}`));
    }
  });
}
