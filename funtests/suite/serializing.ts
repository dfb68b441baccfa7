import assert from "node:assert/strict";
import type { StandardSchemaV1 } from "@standard-schema/spec";
import { type BoundQueue, Decimal, SerializerRegistry } from "../../src/index.ts";
import { type Check, type Fixture, fails } from "./fixture.ts";
import { until } from "./waiting.ts";

class Money {
  readonly cents: bigint;

  constructor(cents: bigint) {
    this.cents = cents;
  }
}

const positive: StandardSchemaV1<unknown, bigint> = {
  "~standard": {
    version: 1,
    vendor: "mekabu",
    validate: (value) =>
      typeof value === "bigint" && value > 0n ? { value } : { issues: [{ message: "too little" }] },
  },
};

const MONEY = { name: "Money", pack: ({ cents }: Money) => cents, unpack: (cents: bigint) => new Money(cents) };

const TYPED = {
  error: Object.assign(new RangeError("bad", { cause: 1n }), { status: 7 }),
  when: new Date(1_700_000_000_123),
  numbers: [2n ** 70n, Number.NaN, -Infinity, undefined],
  map: new Map([[new URL("https://example.com/"), new Set([Buffer.from([0, 255])])]]),
  lookalike: { __type__: "datetime", __value__: "mine" },
  hostile: JSON.parse('{"__proto__":{"polluted":true}}'),
  price: new Money(5n),
};

/** Consumes a queue. `refuses` takes its next dead letter, checks the cause, and gives the body. */
async function receiver(
  t: Fixture,
  queue: BoundQueue,
  { accept, serializers }: { accept?: string[]; serializers?: SerializerRegistry } = {},
): Promise<{ handled: unknown[]; refuses(cause: RegExp): Promise<string> }> {
  const [causes, handled]: [string[], unknown[]] = [[], []];
  await t.connect({ serializers }).consume(queue.declaration, (payload) => handled.push(payload), {
    accept,
    onDecodeError: ({ message }) => causes.push(message),
  });
  async function refuses(cause: RegExp): Promise<string> {
    const dead = await t.deadLetter(queue);
    assert.match(causes.pop() ?? "", cause);
    await dead.ack();
    return String(dead.body);
  }
  return { handled, refuses };
}

export function serializing(check: Check): void {
  check("arguments and results keep their types, in each format", [], async (t) => {
    for (const serializer of ["json", "msgpack", "yaml", "clone"]) {
      const { app } = await t.app(undefined, { serializer, resultSerializer: serializer });
      app.serializers.registerType({ ...MONEY, type: Money });
      const echo = app.task("echo", (value: unknown) => value);
      await app.worker().start();
      assert.deepEqual(await (await echo.delay(TYPED)).get(), TYPED);
    }
  });

  check("a type known by a predicate arrives if its schema passes, and no other is constructed", [], async (t) => {
    const queue = await t.queue();
    const byPredicate = { ...MONEY, test: (value: unknown) => value instanceof Money };
    t.connection.serializers.registerType(byPredicate);
    const serializers = new SerializerRegistry().registerType({ ...byPredicate, schema: positive });
    const { handled, refuses } = await receiver(t, queue, { serializers });
    await queue.publish([new Money(-1n)]);
    await refuses(/"Money" is invalid.*too little/);
    await queue.publish('{"__type__":"Function","__value__":"return 1"}', { contentType: "application/json" });
    await refuses(/"Function" is not registered/);
    await queue.publish([new Money(1n)]);
    await until(() => handled, [[new Money(1n)]]);
  });

  check("an unregistered class, a function or a cycle is refused with its path, and nothing is sent", [], async (t) => {
    const { app, queue } = await t.app();
    const task = app.task("echo", (value: unknown) => value);
    const cycle: Record<string, unknown> = {};
    cycle.self = cycle;
    const refused = [
      [{ prices: [1, new Money(1n)] }, String.raw`\.prices\[1\] .*instance of Money`],
      [{ on: { done() {} } }, String.raw`\.on\.done .*function`],
      [{ cycle }, String.raw`\.cycle\.self .*cycle`],
    ] as const;
    for (const serializer of ["json", "msgpack", "yaml", "clone"]) {
      for (const [value, path] of refused) {
        await fails(queue.publish(value, { serializer }), "ENCODE_FAILED", new RegExp(`payload${path}`));
        await fails(task.applyAsync([value], { serializer }), "ENCODE_FAILED", new RegExp(`args\\[0\\]${path}`));
      }
    }
    await queue.publish("good");
    await t.holds(queue, ["good"]);
  });

  check("JSON, text and bytes are accepted, and another format once this side sends it or names it", [], async (t) => {
    const [queue, named] = [await t.queue(), await t.queue()];
    const serializers = new SerializerRegistry();
    const { handled, refuses } = await receiver(t, queue, { serializers });
    await queue.publish("refused", { serializer: "msgpack" });
    await refuses(/add "msgpack" to `accept`/);
    t.connect({ serializers }).producer({ serializer: "msgpack" });
    for (const serializer of ["json", "text", "raw", "msgpack"]) await queue.publish(serializer, { serializer });
    await until(() => handled.length, 4);
    t.same(handled, ["json", "text", Buffer.from("raw"), "msgpack"]);

    const other = await receiver(t, named, { accept: ["application/x-yaml"] });
    await named.publish("yaml", { serializer: "yaml" });
    await until(() => other.handled, ["yaml"]);
  });

  check("kombu's tags and Python's numbers are read exactly, and portable JSON has no other tag", [], async (t) => {
    const queue = await t.queue();
    const date = '{"__type__":"datetime","__value__":"2024-02-29T12:00:00"}';
    const text = `[${date},{"__type__":"decimal","__value__":"0.10"},9223372036854775807,NaN]`;
    await queue.publish(text, { contentType: "application/json" });
    const { payload } = await t.next(queue);
    assert.deepEqual(payload, [new Date("2024-02-29T12:00:00Z"), new Decimal("0.10"), 2n ** 63n - 1n, Number.NaN]);
    await queue.publish([payload, new Set([1n])], { portable: true });
    assert.equal(String((await t.next(queue)).body), `[${text},[1]]`);
  });

  check("a format and a compression of your own travel, and so does what other producers write", [], async (t) => {
    const queue = await t.queue();
    const reverse = (body: Buffer): Buffer => Buffer.from(body).reverse();
    t.connection.serializers
      .register({ name: "csv", contentType: "text/csv", encode: String, decode: (body) => String(body).split(",") })
      .registerCompression({
        name: "reverse",
        contentType: "application/x-reverse",
        compress: reverse,
        decompress: reverse,
      });
    await queue.publish(["a", "b"], { serializer: "csv", compression: "reverse" });
    const foreign = [
      [Buffer.from('"1é"', "latin1"), "Application/JSON; charset=ISO-8859-1", undefined],
      [Buffer.from('\ufeff"2é"'), "application/json", "utf-8"],
      [Buffer.from('\ufeff"3é"', "utf16le"), "application/json", "utf-16"],
      [Buffer.from("4é", "latin1"), "text/plain", "latin-1"],
    ] as const;
    for (const [body, contentType, contentEncoding] of foreign)
      await queue.publish(body, { contentType, contentEncoding });
    await t.holds(queue, [["a", "b"], "1é", "2é", "3é", "4é"]);
  });

  check("pickle, deep nesting and multiplying aliases are dead-lettered with their cause", [], async (t) => {
    const queue = await t.queue();
    const aliases = Array.from({ length: 9 }, (_, i) => `l${i + 1}: &l${i + 1} [${Array(9).fill(`*l${i}`)}]`);
    const bodies = [
      ["N.", "application/x-python-serialize", /Pickle is never decoded.*"json"/],
      ["[".repeat(201) + "]".repeat(201), "application/json", /maxDepth/],
      [["l0: &l0 [1]", ...aliases].join("\n"), "application/x-yaml", /maxAliasValues/],
    ] as const;
    const { handled, refuses } = await receiver(t, queue, { accept: ["json", "yaml"] });
    for (const [body, contentType, cause] of bodies) {
      await queue.publish(body, { contentType });
      assert.equal(await refuses(cause), body);
    }
    await queue.publish("good");
    await until(() => handled, ["good"]);
  });

  check("a receiver's own limits apply, each up to its last allowed value", [], async (t) => {
    const queue = await t.queue();
    const serializers = new SerializerRegistry({ limits: { maxBytes: 12, maxDepth: 4 } });
    const { handled, refuses } = await receiver(t, queue, { serializers });
    await queue.publish("eleven long");
    await refuses(/maxBytes, which is 12/);
    await queue.publish([[[[[]]]]]);
    await refuses(/maxDepth, which is 4/);
    await queue.publish([[[["ok"]]]]);
    await until(() => handled, [[[[["ok"]]]]]);
  });
}
