import { isUtf8 } from "node:buffer";
import fc from "fast-check";
import { expect, test } from "vitest";
import { attempt } from "./json-parse.ts";
import { readSmallJson } from "./json-small-read.ts";

const read = (text, depth = 200) => readSmallJson(Buffer.from(text), depth);

const text = fc.string({ unit: fc.constantFrom(...'ab é語😀"\\\n\0\x7f\ufeff', "\ud800"), maxLength: 6 });
const decimal = fc.tuple(fc.integer(), fc.nat(5)).map(([whole, places]) => (whole + 0.5) / 10 ** places);
const { tree } = fc.letrec((tie) => ({
  tree: fc.oneof(
    { maxDepth: 2 },
    fc.oneof(text, fc.integer(), decimal, fc.boolean(), fc.constant(null)),
    fc.array(tie("tree"), { maxLength: 3 }),
    fc.dictionary(text, tie("tree"), { maxKeys: 3 }),
  ),
}));

test("it reads every short body of plain data as JSON.parse does", () => {
  const check = (value) => {
    const json = JSON.stringify(value);
    const fits = Buffer.byteLength(json) <= 128 && !/[\d.]{16}|\de/.test(json.replace(/"(\\.|[^"])*"/g, ""));
    expect(read(json)).toStrictEqual(fits ? JSON.parse(json) : undefined);
  };
  fc.assert(fc.property(tree, check), { seed: 7, numRuns: 5000 });
  expect(read('[[1, -0, 0.10], {"a": 1, "a": 2}]')).toStrictEqual([[1, -0, 0.1], { a: 2 }]);
});

test("of a damaged body, it gives nothing or what JSON.parse gives", () => {
  const byte = fc.oneof(fc.nat(255), fc.constantFrom(...Buffer.from('[]{}",:\\ -.0e')));
  const check = (value, place, removed, added) => {
    const bytes = [...Buffer.from(JSON.stringify(value))];
    const body = Buffer.from(bytes.toSpliced(place % bytes.length, removed, ...added));
    const found = readSmallJson(body, 200);
    if (found !== undefined) expect([isUtf8(body), found]).toStrictEqual([true, attempt(String(body))]);
  };
  fc.assert(fc.property(tree, fc.nat(), fc.nat(2), fc.array(byte, { maxLength: 2 }), check), {
    seed: 7,
    numRuns: 30_000,
  });
});

test.each([
  '{"__proto__":1}',
  '{"toString":1}',
  '{"__type__":"date"}',
  '{"\\u005f_type__":"date"}',
  "9007199254740993",
  "[NaN]",
  "1e400",
  "[[[]]]",
  '{"a":{"b":{}}}',
])("it leaves %s to the full parser", (json) => {
  expect([read(json, 2), read(json, 2)]).toEqual([undefined, undefined]);
});
