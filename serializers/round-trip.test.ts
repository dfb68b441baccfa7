import { inspect } from "node:util";
import vm from "node:vm";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { CalendarDate, Decimal, SerializerRegistry, Uuid } from "./index.ts";

class Money {
  constructor(cents, since) {
    this.cents = cents;
    this.since = since;
  }
}
class QuotaError extends RangeError {}

const registry = new SerializerRegistry().registerError(QuotaError).registerType({
  name: "Money",
  type: Money,
  pack: ({ cents, since }) => [cents, since],
  unpack: ([cents, since]) => new Money(cents, since),
  schema: z.tuple([z.bigint(), z.date()]),
});

const awkward = fc.constantFrom(
  "__proto__",
  "__type__",
  "__value__",
  "constructor",
  "toJSON",
  "y",
  "08",
  "1e3",
  "<<",
  "~",
  "NaN",
  "2024-01-01",
  "1".repeat(5000),
);
const string = fc.oneof(awkward, fc.string({ unit: "binary" }));
const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    fc.oneof(
      string,
      fc.constantFrom(
        null,
        undefined,
        true,
        new URL("https://example.com/a?b"),
        new Decimal("1.10"),
        new CalendarDate("2024-02-29"),
        /a+\//giu,
        new BigInt64Array([-1n]),
        new Money(5n, new Date(0)),
      ),
      fc.double(),
      fc.maxSafeInteger(),
      fc.bigInt(),
      fc.date(),
      fc.uint8Array(),
      fc.float32Array().map((floats) => floats.subarray(1)),
      fc.uint8Array().map((bytes) => Buffer.from(bytes)),
      fc.uuid().map((text) => new Uuid(text)),
    ),
    fc.array(tie("value"), { maxLength: 4 }),
    fc.array(fc.tuple(string, tie("value")), { maxLength: 4 }).map(Object.fromEntries),
    fc
      .tuple(fc.constantFrom("datetime", "Money", "mekabu.v1.object"), tie("value"))
      .map(([__type__, __value__]) => ({ __type__, __value__ })),
    fc.array(fc.tuple(tie("value"), tie("value")), { maxLength: 3 }).map((entries) => new Map(entries)),
    fc.array(tie("value"), { maxLength: 3 }).map((items) => new Set(items)),
  ),
}));

const show = (any) => inspect(any, { depth: null, maxArrayLength: null, maxStringLength: null });

describe.each(["json", "msgpack", "yaml", "clone"])("%s", (serializer) => {
  const read = (content) => registry.decode(content, { accept: [serializer] });
  const trip = (sent) => read(registry.encode(sent, { serializer }));

  test("any value comes back as it was sent", () => {
    fc.assert(
      fc.property(value, (sent) => void expect(show(trip(sent))).toBe(show(sent))),
      { seed: 4, numRuns: 1500 },
    );
  });

  test("damaged input gives a value or a decode error, and nothing else", () => {
    const damage = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 3 });
    const codes = new Set();
    const check = (sent, edits, cut) => {
      const content = registry.encode([sent], { serializer });
      for (const [at, byte] of edits) content.body[at % content.body.length] = byte;
      try {
        read({ ...content, body: content.body.subarray(0, cut ? -1 : undefined) });
      } catch (error) {
        codes.add(error.code);
      }
    };
    fc.assert(fc.property(value, damage, fc.boolean(), check), { seed: 5, numRuns: 1500 });
    codes.delete("VALIDATION_FAILED");
    expect([...codes]).toEqual(["DECODE_FAILED"]);
  });

  test("an error keeps its class if that is known, and always its name, stack, cause and fields", () => {
    class Unknown extends TypeError {
      name = "Unknown";
    }
    const sent = Object.assign(new QuotaError("over", { cause: new Unknown("why") }), { limit: 5n });
    const back = trip(sent);
    expect([back.constructor, back.message, back.stack, back.limit]).toEqual([QuotaError, "over", sent.stack, 5n]);
    expect([back.cause.constructor, back.cause.name, back.cause.message]).toEqual([TypeError, "Unknown", "why"]);
  });

  test("an error is never refused: only its fields that cannot travel are left out", () => {
    const sent = Object.assign(new QuotaError("over"), { status: 502, socket: new (class Socket {})(), retry() {} });
    const request = { error: sent };
    Object.assign(sent, { self: sent, request, cause: new AggregateError([new TypeError("a"), new URIError("b")]) });
    const back = trip(request).error;
    expect([back.constructor, Object.keys(back)]).toEqual([QuotaError, ["status", "cause"]]);
    expect(back.cause.errors).toEqual([new TypeError("a"), new URIError("b")]);
  });

  test("an error whose fields look like a tag keeps them, each time that it appears", () => {
    const fields = { __type__: "datetime", __value__: 1n };
    const sent = Object.assign(new Error("odd"), fields);
    expect(trip([sent, sent]).map((error) => ({ ...error }))).toEqual([fields, fields]);
  });

  test("values from another realm travel, and subclasses of built-in classes do not", () => {
    const source = "[{ a: [1] }, new Date(0), new Map([[1, new Set([2])]]), new Uint8Array(1), /a/]";
    expect(trip(vm.runInNewContext(source))).toStrictEqual(vm.runInThisContext(source));
    expect(trip(vm.runInNewContext("new TypeError('far')"))).toMatchObject({ name: "TypeError", message: "far" });
    expect(() => trip(new (class Cache extends Map {})())).toThrow(/instance of Cache/);
    expect(() => trip(Object.create({ inherited: 1 }))).toThrow(/not registered/);
  });

  test("nesting is allowed to the limit, and refused past it on both sides", () => {
    const nested = (depth) => (depth === 0 ? 1 : [nested(depth - 1)]);
    expect(trip(nested(200))).toEqual(nested(200));
    expect(() => trip(nested(201))).toThrow(/maxDepth/);
    const lenient = new SerializerRegistry({ limits: { maxDepth: 500 } });
    expect(() => read(lenient.encode(nested(201), { serializer }))).toThrow(/maxDepth/);
  });

  test("what cannot travel is refused with the path to it", () => {
    const cycle = { list: [] };
    cycle.list.push(cycle);
    expect(() => trip({ a: [{ "b c": () => {} }] })).toThrow(
      'payload.a[0]["b c"] cannot be serialized: it is a function',
    );
    expect(() => trip([new (class Cat {})()])).toThrow(/payload\[0\].*instance of Cat/);
    expect(() => trip(cycle)).toThrow("payload.list[0] cannot be serialized: it is part of a cycle");
  });
});
