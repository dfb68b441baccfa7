import { expect, test } from "vitest";
import { z } from "zod";
import { validate } from "./validate.ts";

test("a synchronous schema gives its output at once", () => {
  expect(validate(z.coerce.number(), "5", "The input")).toBe(5);
});

test("a violation names the subject and the field", () => {
  const schema = z.object({ lines: z.array(z.object({ "unit price": z.number("not a number") })) });
  expect(() => validate(schema, { lines: [{ "unit price": "5" }] }, "The order")).toThrow(
    expect.objectContaining({
      code: "VALIDATION_FAILED",
      message: 'The order is invalid: lines[0]["unit price"]: not a number',
    }),
  );
});

test("an asynchronous schema gives a promise", async () => {
  const schema = z.string().refine(async (name) => name !== "root", "taken");
  await expect(validate(schema, "ada", "The name")).resolves.toBe("ada");
  await expect(validate(schema, "root", "The name")).rejects.toThrow("The name is invalid: taken");
});
