import fc from "fast-check";
import { expect, test } from "vitest";
import { SerializerRegistry } from "./index.ts";

const registry = new SerializerRegistry();
const read = (text) => registry.decode({ body: Buffer.from(text), contentType: "application/json" });

test("beside Python's numbers, all other JSON is read as JSON.parse reads it", () => {
  const awkward = fc.string({ unit: fc.constantFrom('"', "\\", "[", "}", "NaN", "-Infinity", "12345678901234567890") });
  const other = fc.oneof(awkward, fc.double({ min: -1e15, max: 1e15, noNaN: true }), fc.dictionary(awkward, awkward));
  const integer = fc.bigInt().filter((value) => !Number.isSafeInteger(Number(value)));
  const exact = fc.oneof(integer, fc.constantFrom(Number.NaN, Infinity, -Infinity));
  const check = (before, number, after) => {
    const [left, right] = [JSON.stringify(before), JSON.stringify(after)];
    expect(read(`[${left}, ${number},${right}]`)).toEqual([JSON.parse(left), number, JSON.parse(right)]);
  };
  fc.assert(fc.property(other, exact, other, check), { seed: 6, numRuns: 2000 });
});

test.each([
  ["9007199254740991", 2 ** 53 - 1],
  ["9007199254740992", 2n ** 53n],
  ["-9007199254740993", -(2n ** 53n) - 1n],
  ["12345678901234567890.0", 1.2345678901234567e19],
  ["12345678901234567890e0", 1.2345678901234567e19],
  ["1e-10000000000000000000", 0],
])("%s keeps its kind", (text, value) => {
  expect(read(`[NaN,${text}]`)[1]).toBe(value);
});

test.each(["[NaN,012345678901234567890]", "[-NaN]", "[NaNa]", "{NaN:1}", "1".repeat(5000)])(
  "a malformed number is refused (%#)",
  (text) => expect(() => read(text)).toThrow(expect.objectContaining({ code: "DECODE_FAILED" })),
);

test("a large integer is read after millions of escapes, and at the deepest level allowed", () => {
  expect(read(`["${"\\n".repeat(12_000_000)}",${2n ** 64n}]`)[1]).toBe(2n ** 64n);
  expect(read(`${"[".repeat(200)}${2n ** 64n}${"]".repeat(200)}`).flat(200)).toEqual([2n ** 64n]);
});

test("endless nesting is refused for its depth before it is parsed, and mere width is not", () => {
  expect(() => read("[".repeat(1_000_000))).toThrow(/maxDepth/);
  const wide = `[${"[],".repeat(200_000)}{"__type__":"bytes","__value__":"a"}]`;
  expect(read(wide).at(-1)).toEqual(Buffer.from("a"));
});

test.each(['{"password":hunter2}', `{"user":"${"a".repeat(50)}","password":hunter2,"more":"${"b".repeat(50)}"}`])(
  "an error does not quote the body (%#)",
  (text) => expect(() => read(text)).toThrow(/as json: Unexpected token 'h'$/),
);
