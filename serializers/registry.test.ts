import v8 from "node:v8";
import zlib from "node:zlib";
import { expect, test } from "vitest";
import { z } from "zod";
import { CalendarDate, Decimal, SerializerRegistry, TimeOfDay, Uuid } from "./index.ts";

const registry = new SerializerRegistry();
const read = (body, contentType = "application/json", contentEncoding = undefined) =>
  registry.decode(
    { body: Buffer.from(body), contentType, contentEncoding },
    { accept: ["json", "yaml", "msgpack", "clone", "text", "raw"] },
  );
const portable = (value) => registry.encode(value, { serializer: "json", portable: true }).body.toString();
const tag = (type, value) => JSON.stringify({ __type__: type, __value__: value });

test.each([
  [tag("datetime", "2024-02-29T12:00:00.123456+01:00"), new Date("2024-02-29T11:00:00.123Z")],
  [tag("datetime", "2024-02-29T12:00:00"), new Date("2024-02-29T12:00:00Z")],
  [tag("datetime", "1900-01-01T00:00:00+05:21:10"), new Date("1899-12-31T18:38:50Z")],
  [tag("datetime", "1900-01-01T00:00:00-00:25:21"), new Date("1900-01-01T00:25:21Z")],
  [tag("date", "2024-02-29"), new CalendarDate("2024-02-29")],
  [tag("time", "12:00:00.000001"), new TimeOfDay("12:00:00.000001")],
  [tag("decimal", "0.10"), new Decimal("0.10")],
  [tag("uuid", { hex: "123e4567e89b12d3a456426614174000" }), new Uuid("123e4567-e89b-12d3-a456-426614174000")],
  [tag("bytes", "é"), Buffer.from("é")],
  [tag("base64", "/w=="), Buffer.from([255])],
  [
    '[9223372036854775807,NaN,-Infinity,1e+21,"NaN 12345678901234567890"]',
    [2n ** 63n - 1n, Number.NaN, -Infinity, 1e21, "NaN 12345678901234567890"],
  ],
])("kombu's %s is read, and goes back exactly", (text, value) => {
  expect(read(text)).toStrictEqual(value);
  expect(portable(read(text))).toBe(text);
});

test.each([
  ["datetime", "2024-02-30T00:00:00"],
  ["date", "2024-13-01"],
  ["time", "25:00:00"],
])("the %s %s is refused, not moved to one that exists", (type, text) => {
  expect(() => read(tag(type, text))).toThrow(expect.objectContaining({ code: "DECODE_FAILED" }));
});

test("a datetime that came in YAML goes on in JSON with its microseconds and offset", () => {
  const date = read("2024-02-29 12:00:00.123456 +01:00", "text/yaml");
  expect(portable(date)).toBe(tag("datetime", "2024-02-29T12:00:00.123456+01:00"));
});

test("portable output has none of our tags, and refuses what kombu would misread", () => {
  const value = [new Set([1]), new Map([["k", undefined]]), undefined, new URL("https://example.com"), new Date(0)];
  expect(portable(value)).toBe(`[[1],{},null,"https://example.com/",${tag("datetime", "1970-01-01T00:00:00+00:00")}]`);
  expect(() => portable({ m: new Map([[1, 2]]) })).toThrow(/payload\.m.*keys that are not strings/);
  expect(() => portable({ __type__: "x", __value__: 1 })).toThrow(/take it for a tag/);
  expect(() => portable({ __type__: "x", __value__: 1, dropped: undefined })).toThrow(/take it for a tag/);
  expect(portable(new Float32Array([0.5]))).toBe("[0.5]");
  expect(() => portable([/a/])).toThrow(/payload\[0\].*RegExp/);
  expect(() => registry.encode({ n: 2n ** 64n }, { serializer: "msgpack", portable: true })).toThrow(
    /payload\.n.*64 bits/,
  );
});

test.each(["json", "msgpack", "yaml"])("a large float is plain data in %s", (serializer) => {
  expect(registry.encode([1e21], { serializer }).body.includes("__type__")).toBe(false);
});

test("plain data is plain JSON", () => {
  const value = { a: [1, 1.5, "é", null, true], b: { __type__: "one key of three", c: 1, __value__: 2 } };
  expect(registry.encode(value).body.toString()).toBe(JSON.stringify(value));
});

test.each([
  ["a charset and other letter case", Buffer.from('"é"', "latin1"), "Application/JSON; charset=ISO-8859-1", undefined],
  ["a byte-order mark", '\ufeff"é"', "application/json", "utf-8"],
  ["Latin-1", Buffer.from("é", "latin1"), "text/plain", "latin-1"],
  ["UTF-16 with a mark", Buffer.from('\ufeff"é"', "utf16le"), "application/json", "utf-16"],
  ["UTF-16BE", Buffer.from("é", "utf16le").swap16(), "text/plain", "UTF-16BE"],
  ["a JSON suffix", '"é"', "application/problem+json", undefined],
])("a foreign message with %s decodes", (_, body, contentType, encoding) => {
  expect(read(body, contentType, encoding)).toBe("é");
});

test("no content type means bytes, and text that is not UTF-8 is not guessed at", () => {
  expect(registry.decode({ body: Buffer.from("x") })).toEqual(Buffer.from("x"));
  expect(() => read(Buffer.from([0xe9]), "text/plain")).toThrow(/not UTF-8/);
  expect(() => read([0xff, 0xfe, 0, 0, 0x61, 0, 0, 0], "text/plain", "utf-32")).toThrow(/UTF-32/);
});

test("a format is accepted once it is sent or named, and pickle never", () => {
  const own = new SerializerRegistry().register({
    name: "csv",
    contentType: "text/csv",
    encode: (row) => row.join(),
    decode: (body) => String(body).split(","),
  });
  const content = own.encode(["a", "b"], { serializer: "csv" });
  expect(() => own.decode(content)).toThrow(/add "csv" to `accept`/);
  expect(own.decode(content, { accept: ["text/csv"] })).toEqual(["a", "b"]);
  own.sends("csv");
  expect(own.decode(content)).toEqual(["a", "b"]);
  expect(() => registry.decode(content)).toThrow(/No serializer/);
  expect(() => read("", "application/x-python-serialize")).toThrow(/task_serializer/);
  expect(() => registry.checkAccept(["jsno"])).toThrow('Did you mean "json"?');
});

test("only registered types are constructed, by class or by predicate, after their schema", () => {
  const definition = {
    name: "Pattern",
    test: (value) => value instanceof RegExp,
    pack: ({ source }) => source,
    unpack: (source) => new RegExp(source),
    schema: z.string(),
  };
  const own = new SerializerRegistry().registerType(definition);
  expect(own.decode(own.encode([/a+/]))).toEqual([/a+/]);
  expect(() => own.decode({ body: Buffer.from(tag("Pattern", 1)), contentType: "application/json" })).toThrow(
    /"Pattern" is invalid/,
  );
  expect(() => read(tag("Pattern", "a"))).toThrow(/not registered/);
  expect(() => read([0xd4, 0x65, 0, 0x90], "application/x-msgpack")).toThrow(/extension/);
  expect(() => read("!!js/function 'function(){}'", "application/x-yaml")).toThrow(/tag/);
  expect(() => read(v8.serialize([/a/]), "application/x-v8-serialized")).toThrow(/untagged RegExp/);
});

test("YAML's aliases work, until they multiply", () => {
  expect(read("a: &x [1]\nb: *x", "text/yaml")).toEqual({ a: [1], b: [1] });
  const levels = Array.from({ length: 9 }, (_, i) => `l${i + 1}: &l${i + 1} [${Array(9).fill(`*l${i}`)}]`);
  expect(() => read(["l0: &l0 [1]", ...levels].join("\n"), "text/yaml")).toThrow(/maxAliasValues/);
});

test.each(["gzip", "brotli", ...(zlib.zstdCompress ? ["zstd"] : [])])(
  "%s leaves the event loop for large bodies, and stops at the limit",
  async (name) => {
    const small = registry.compress(Buffer.from("abc"), name);
    expect(registry.decompress(small.body, small.header)).toEqual(Buffer.from("abc"));
    const pending = registry.compress(Buffer.alloc(1_000_000), name);
    expect(pending).toBeInstanceOf(Promise);
    const { body, header } = await pending;
    expect((await registry.decompress(body, header)).length).toBe(1_000_000);
    await expect(new SerializerRegistry({ limits: { maxBytes: 999_999 } }).decompress(body, header)).rejects.toThrow(
      /maxBytes/,
    );
    await expect(async () => registry.decompress(Buffer.from("junk"), header)).rejects.toMatchObject({
      code: "DECODE_FAILED",
    });
  },
);

test("real gzip is read under kombu's header", () => {
  expect(registry.decompress(zlib.gzipSync("abc"), "application/x-gzip").toString()).toBe("abc");
});

test("a compression that is missing is named, and can be registered", () => {
  expect(() => registry.decompress(Buffer.from("cba"), "application/x-bz2")).toThrow(/Node has no bzip2/);
  const reverse = (body) => body.toReversed();
  const own = new SerializerRegistry().registerCompression({
    name: "bzip2",
    contentType: "application/x-bz2",
    compress: reverse,
    decompress: reverse,
  });
  expect(own.decompress(Buffer.from("cba"), "application/x-bz2").toString()).toBe("abc");
});
