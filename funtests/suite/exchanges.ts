import assert from "node:assert/strict";
import { Exchange } from "../../src/index.ts";
import { type Check, fails } from "./fixture.ts";
import { until } from "./waiting.ts";

export function exchanges(check: Check): void {
  check("direct routes by key, once to a queue with several bindings", ["exchanges"], async (t) => {
    const [exchange, other] = [t.newExchange(), t.newExchange()];
    const bindings = [
      { exchange, routingKey: "a" },
      { exchange, routingKey: "b" },
      { exchange: other, routingKey: "c" },
    ];
    const queue = await t.queue({ bindings });
    await t.connection.producer({ exchange }).publishMany(["a", "b", "c"], (key) => ({ routingKey: String(key) }));
    await t.connection.producer().publish("other", { exchange: other.name, routingKey: "c" });
    await t.holds(queue, ["a", "b", "other"]);
  });

  check("topic follows AMQP's rules", ["exchanges"], async (t) => {
    const exchange = t.newExchange({ type: "topic" });
    const expected = { "a.*": ["a.b", "a.z"], "a.#": ["a", "a.b", "a.b.c", "a.z", "a.b.z"], "a.#.z": ["a.z", "a.b.z"] };
    const queues = await Promise.all(Object.keys(expected).map((routingKey) => t.queue({ exchange, routingKey })));
    const keys = ["a", "a.b", "a.b.c", "a.z", "a.b.z", "b"];
    await t.connection.producer({ exchange }).publishMany(keys, (key) => ({ routingKey: String(key) }));
    await Promise.all(queues.map((queue, i) => t.holds(queue, Object.values(expected)[i] as string[])));
  });

  check("fanout reaches every queue, from any connection, with nobody consuming", ["exchanges"], async (t) => {
    const exchange = t.newExchange({ type: "fanout" });
    const queues = [await t.queue({ exchange }), await t.queue({ exchange, routingKey: "ignored" })];
    await t.connect().producer().publish("news", { exchange: exchange.name, routingKey: "any" });
    for (const queue of queues) await t.holds(queue, ["news"]);
  });

  check("headers match all or any", ["exchanges"], async (t) => {
    const exchange = t.newExchange({ type: "headers" });
    const wanted = { format: "pdf", pages: 300 };
    const all = await t.queue({ exchange, bindingArguments: { "x-match": "all", ...wanted } });
    const any = await t.queue({ exchange, bindingArguments: { "x-match": "any", ...wanted } });
    const producer = t.connection.producer({ exchange });
    await producer.publish("both", { headers: wanted });
    await producer.publish("one", { headers: { format: "pdf", pages: "300" } });
    await producer.publish("none");
    await t.holds(all, ["both"]);
    await t.holds(any, ["both", "one"]);
  });

  check("exchanges bind to exchanges, and fall back on an alternate", ["exchanges"], async (t) => {
    const spare = t.newExchange({ type: "fanout" });
    const source = t.newExchange({ type: "topic", arguments: { "alternate-exchange": spare.name } });
    const onward = t.newExchange({ type: "fanout", bindings: [{ exchange: source, routingKey: "a.#" }] });
    const [routed, rest] = [await t.queue({ exchange: onward }), await t.queue({ exchange: spare })];
    const producer = t.connection.producer({ exchange: source });
    await producer.publish(1, { routingKey: "a.b" });
    await t.connection.exchange(onward).unbindFrom(source, "a.#");
    await producer.publish(2, { routingKey: "a.b" });
    await t.holds(routed, [1]);
    await t.holds(rest, [2]);
  });

  check("bindings are added and removed, and go with their queue", ["exchanges"], async (t) => {
    const exchange = t.newExchange();
    const queue = await t.queue();
    const producer = t.connection.producer({ exchange, routingKey: "k", mandatory: true });
    await queue.bindTo(exchange, "k");
    await producer.publish(1);
    await fails(t.connection.exchange(exchange).delete({ ifUnused: true }), "IN_USE");
    await queue.unbindFrom(exchange, "k");
    await fails(producer.publish(2), "UNROUTABLE");
    await t.holds(queue, [1]);
    await queue.bindTo(exchange, "k");
    await queue.delete();
    await fails(producer.publish(3), "UNROUTABLE");
  });

  check("an exchange keeps its type, and passive only checks", ["exchanges"], async (t) => {
    const exchange = t.newExchange({ type: "topic" });
    const passive = t.connection.exchange(new Exchange(exchange.name, { passive: true }));
    await fails(passive.declare(), "NOT_FOUND");
    await t.connection.exchange(exchange).declare();
    await passive.declare();
    await fails(t.connect().exchange(new Exchange(exchange.name)).declare(), "DECLARATION_MISMATCH", /type/);
  });

  check("an auto-delete exchange goes with its last binding", ["exchanges", "temporaryQueues"], async (t) => {
    const exchange = t.newExchange({ autoDelete: true });
    await (await t.queue({ exchange })).delete();
    const lookUp = (): Promise<unknown> =>
      t.connection
        .exchange(exchange.name)
        .declare()
        .catch(({ code }) => code);
    await until(lookUp, "NOT_FOUND");
  });

  check("a requeue returns to its own queue only", ["exchanges"], async (t) => {
    const exchange = t.newExchange();
    const [one, other] = [await t.queue({ exchange, routingKey: "k" }), await t.queue({ exchange, routingKey: "k" })];
    await t.connection.producer({ exchange }).publish("m", { routingKey: "k" });
    await (await t.next(one)).requeue();
    const again = await t.next(one);
    assert.deepEqual(again.deliveryInfo, {
      queue: one.name,
      exchange: exchange.name,
      routingKey: "k",
      redelivered: true,
    });
    await t.holds(other, ["m"]);
  });

  check("bindings that differ only in their arguments are removed one by one", ["exchanges"], async (t) => {
    const exchange = t.newExchange();
    const queue = await t.queue();
    const producer = t.connection.producer({ exchange, routingKey: "k", mandatory: true });
    for (const n of [1, 2]) await queue.bindTo(exchange, { routingKey: "k", arguments: { n } });
    await queue.unbindFrom(exchange, { routingKey: "k", arguments: { n: 1 } });
    await producer.publish(1);
    await queue.unbindFrom(exchange, { routingKey: "k", arguments: { n: 2 } });
    await fails(producer.publish(2), "UNROUTABLE");
    await t.holds(queue, [1]);
    for (const args of [{}, { n: 1 }]) await queue.bindTo(exchange, { routingKey: "k", arguments: args });
    await t.connection.exchange(exchange).delete();
    await fails(t.connection.exchange(new Exchange(exchange.name, { passive: true })).declare(), "NOT_FOUND");
  });

  check("an exchange keeps its durability, and noDeclare does not create one", ["exchanges"], async (t) => {
    const exchange = t.newExchange({ noDeclare: true });
    await fails(t.connection.producer({ exchange }).publish(1), "NOT_FOUND");
    await t.connection.exchange(new Exchange(exchange.name, { durable: false })).declare();
    await fails(t.connect().exchange(new Exchange(exchange.name)).declare(), "DECLARATION_MISMATCH", /durable/);
  });

  check("an exchange's delivery mode is the default of its messages", ["exchanges"], async (t) => {
    const exchange = t.newExchange({ type: "fanout", deliveryMode: "transient" });
    const queue = await t.queue({ exchange });
    for (const deliveryMode of [undefined, "persistent"] as const) {
      await t.connection.producer({ exchange }).publish(1, { deliveryMode });
      assert.equal((await t.next(queue)).properties.deliveryMode, deliveryMode ?? "transient");
    }
  });
}
