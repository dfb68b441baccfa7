import fc from "fast-check";
import { expect, test } from "vitest";
import { writeSmallJson } from "./json-small.ts";

test("it gives the bytes of JSON.stringify whenever they fit and need no escape", () => {
  const common = fc.string({ unit: fc.constantFrom(..."a ~\x7f\x80é\u07ff\u0800語\u2028\ud7ff"), size: "medium" });
  const any = fc.string({ unit: fc.constantFrom("a", '"', "\\", "\n", "\x1f", "\ud800", "😀", "\uffff") });
  const { tree } = fc.letrec((tie) => ({
    tree: fc.oneof(
      { maxDepth: 2 },
      fc.oneof(
        common,
        common,
        any,
        fc.double({ noNaN: true, noDefaultInfinity: true }),
        fc.boolean(),
        fc.constant(null),
      ),
      fc.array(tie("tree"), { maxLength: 3 }),
      fc.dictionary(common, tie("tree"), { maxKeys: 3 }),
    ),
  }));
  const check = (value) => {
    const text = JSON.stringify(value);
    const fits = Buffer.byteLength(text) < 256 && !/[\\\ud800-\uffff]/.test(text);
    expect(writeSmallJson(value)).toEqual(fits ? Buffer.from(text) : undefined);
  };
  fc.assert(fc.property(tree, check), { seed: 7, numRuns: 5000 });
  for (let length = 240; length < 260; length++) for (const last of "a語") check(["a".repeat(length) + last]);
});

test("a getter may write another value meanwhile", () => {
  const value = {
    get size() {
      return writeSmallJson(["another"]).length;
    },
  };
  expect(String(writeSmallJson(value))).toBe('{"size":11}');
});
