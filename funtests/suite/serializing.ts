import assert from "node:assert/strict";
import type { Check } from "./fixture.ts";
import { until } from "./waiting.ts";

class Money {
  readonly cents: bigint;

  constructor(cents: bigint) {
    this.cents = cents;
  }
}

const TYPED = {
  when: new Date(1_700_000_000_123),
  numbers: [2n ** 70n, Number.NaN, -Infinity, undefined],
  map: new Map([[new URL("https://example.com/"), new Set([Buffer.from([0, 255])])]]),
  lookalike: { __type__: "datetime", __value__: "mine" },
  hostile: JSON.parse('{"__proto__":{"polluted":true}}'),
  price: new Money(5n),
};

export function serializing(check: Check): void {
  check("arguments and results keep their types, in each format", [], async (t) => {
    for (const serializer of ["json", "msgpack", "yaml", "clone"]) {
      const { app } = await t.app(undefined, { serializer, resultSerializer: serializer });
      app.serializers.registerType({
        name: "Money",
        type: Money,
        pack: ({ cents }) => cents,
        unpack: (cents) => new Money(cents),
      });
      const echo = app.task("echo", (value: unknown) => value);
      await app.worker().start();
      assert.deepEqual(await (await echo.delay(TYPED)).get(), TYPED);
    }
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
    const [causes, handled]: [string[], unknown[]] = [[], []];
    await t.connection.consume(queue.declaration, (payload) => handled.push(payload), {
      accept: ["json", "yaml"],
      onDecodeError: ({ message }) => causes.push(message),
    });
    for (const [body, contentType, cause] of bodies) {
      await queue.publish(body, { contentType });
      const dead = await t.deadLetter(queue);
      assert.equal(String(dead.body), body);
      assert.match(causes.pop() ?? "", cause);
      await dead.ack();
    }
    await queue.publish("good");
    await until(() => handled, ["good"]);
  });
}
