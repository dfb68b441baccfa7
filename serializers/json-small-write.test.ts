import fc from "fast-check";
import { expect, test } from "vitest";
import { writeSmallJson } from "./json-small-write.ts";

test("it gives the bytes of JSON.stringify whenever they fit and have no lone surrogate", () => {
  const common = fc.string({ unit: fc.constantFrom(..."a ~\x7f\x80é\u07ff\u0800語\u2028\ud7ff"), size: "medium" });
  const any = fc.string({
    unit: fc.constantFrom(
      "a",
      "\0",
      "\b",
      "\udc00",
      "\ue000",
      "\u{10ffff}",
      '"',
      "\\",
      "\n",
      "\x1f",
      "\ud800",
      "😀",
      "\uffff",
    ),
  });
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
  const written = [];
  const check = (value) => {
    const [text, body] = [JSON.stringify(value), writeSmallJson(value)];
    const promised = Buffer.byteLength(text) < 256 && !/(?<!\\)(\\\\)*\\ud[89a-f]/.test(text);
    if (promised || body) written.push([body, text]);
  };
  fc.assert(fc.property(tree, check), { seed: 7, numRuns: 5000 });
  for (let length = 0; length < 4100; length++) for (const last of "a語😀\0") check(["a".repeat(length) + last]);
  // Only now, to show that no body was written over.
  expect(written.filter(([body, text]) => !body?.equals(Buffer.from(text)))).toEqual([]);
});

test("a getter may write another value meanwhile", () => {
  const value = {
    get size() {
      return writeSmallJson(["another"]).length;
    },
  };
  expect(String(writeSmallJson(value))).toBe('{"size":11}');
});
