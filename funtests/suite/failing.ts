import assert from "node:assert/strict";
import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { Message } from "../../src/index.ts";
import { type Check, fails } from "./fixture.ts";
import { until } from "./waiting.ts";

const record = ({ headers }: Message): Record<string, unknown> => headers["mekabu-dead"] as Record<string, unknown>;

const doubled: StandardSchemaV1<unknown, number> = {
  "~standard": {
    version: 1,
    vendor: "mekabu",
    validate: async (value) =>
      typeof value === "number" ? { value: value * 2 } : { issues: [{ message: "no number", path: ["n"] }] },
  },
};

export function failing(check: Check): void {
  check("a handler that throws is retried with backoff, and then dead-lettered", [], async (t) => {
    const queue = await t.queue({}, ["m"]);
    const tries: [count: number, time: number][] = [];
    const handler = (_: unknown, { deliveryCount }: Message): never => {
      tries.push([deliveryCount, Date.now()]);
      throw new Error("no luck");
    };
    await t.connection.consume(queue.declaration, handler, {
      maxDeliveries: 3,
      backoff: { delay: "100ms", jitter: false },
    });
    const dead = await t.deadLetter(queue);
    assert.deepEqual(
      tries.map(([count]) => count),
      [1, 2, 3],
    );
    assert.ok((tries[2]?.[1] as number) - (tries[0]?.[1] as number) >= 300);
    assert.deepEqual(dead.body.toString(), '"m"');
    assert.deepEqual(record(dead), { ...record(dead), reason: "max-deliveries", detail: "no luck", deliveryCount: 3 });
  });

  check("requeueing by hand is bounded too", [], async (t) => {
    const queue = await t.queue({}, ["m"]);
    let runs = 0;
    await t.connection.consume(queue.declaration, (_, message) => message.requeue().then(() => runs++));
    assert.equal(record(await t.deadLetter(queue)).deliveryCount, 5);
    await until(() => runs, 5);
  });

  check("what cannot be decoded, or is not accepted, is dead-lettered with its bytes", [], async (t) => {
    const queue = await t.queue();
    await queue.publish("{broken", { contentType: "application/json" });
    await queue.publish("refused", { serializer: "text" });
    await queue.publish("good");
    const [seen, codes]: [unknown[], string[]] = [[], []];
    await t.connection.consume(queue.declaration, (payload) => seen.push(payload), {
      accept: ["json"],
      onDecodeError: ({ code }) => codes.push(code),
    });
    const dead = [await t.deadLetter(queue), await t.deadLetter(queue)];
    t.same(
      dead.map(({ body }) => body.toString()),
      ["{broken", "refused"],
    );
    t.same(codes, ["DECODE_FAILED", "CONTENT_REFUSED"]);
    await until(() => seen, ["good"]);
  });

  check("a body past the size limit is dead-lettered, however small it came", [], async (t) => {
    const queue = await t.queue();
    await queue.publish(Buffer.alloc(65 * 2 ** 20), { compression: "gzip" });
    await t.connection.consume(queue.declaration, () => {});
    assert.match(String(record(await t.deadLetter(queue)).detail), /maxBytes/);
  });

  check("a queue's schema is checked on sending and on arrival", [], async (t) => {
    const queue = await t.queue({ schema: doubled }, ["sent around it"]);
    await fails(queue.publish("text"), "VALIDATION_FAILED", /n: no number/);
    await queue.publish(21);
    const seen: unknown[] = [];
    await t.connection.consume(queue.declaration, (n) => seen.push(n));
    const dead = record(await t.deadLetter(queue));
    assert.deepEqual([dead.reason, dead.deliveryCount], ["undecodable", 1]);
    await until(() => seen, [42]);
  });

  check("what the decode-error hook settles is not dead-lettered", [], async (t) => {
    const queue = await t.queue();
    await queue.publish("{broken", { contentType: "application/json" });
    const dropped: string[] = [];
    const consumer = await t.connection.consume(queue.declaration, () => {}, {
      onDecodeError: (_, message) => message.reject().then(() => dropped.push(message.body.toString())),
    });
    await until(() => dropped, ["{broken"]);
    await consumer.drain();
    assert.equal(await t.exists(t.connection.queue(`${queue.name}.dead`)), false);
  });

  check("get hands over what it does not accept, and only its payload throws", [], async (t) => {
    const queue = await t.queue({}, ["m"]);
    let message: Message | undefined;
    await until(async () => {
      message = await queue.get({ accept: ["text"] });
      return message?.body.toString();
    }, '"m"');
    assert.throws(() => message?.payload, { code: "CONTENT_REFUSED" });
  });
}
