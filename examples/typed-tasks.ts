// What the compiler infers, and what it refuses. The type check fails if an expected error goes away.
import assert from "node:assert/strict";
import { App, Queue } from "mekabu";
import { z } from "zod";

await using app = new App({ brokerOptions: { onStatus: () => {} } });

const add = app.task("add", async (x: number, y: number) => x + y);
const repeat = app.task(
  {
    name: "repeat",
    bind: true,
    input: [z.string(), z.number().default(2)],
    output: z.string().transform((text) => text.length),
  },
  (context, text, times) => text.repeat(times + context.retries),
);
const sizes = app.connection.queue(new Queue("sizes", { schema: z.string().transform((text) => text.length) }));
await app.worker().start();

const sum: number = await (await add.delay(1, 2)).get();
const length: number = await (await repeat.delay("ab")).get();
await sizes.publish("abc");
const size: number | undefined = (await sizes.get())?.payload;
assert.deepEqual([sum, length, size], [3, 4, 3]);

// @ts-expect-error: the schema wants a string
await assert.rejects(repeat.delay(1));
// @ts-expect-error: so does the queue's
await assert.rejects(sizes.publish(1));
// @ts-expect-error: a duration needs a unit
await assert.rejects(add.applyAsync([1, 2], { countdown: "10" }));
// @ts-expect-error: the handler takes two numbers
await add.delay(1);
// @ts-expect-error: the result does not fit the output schema
app.task({ name: "wrong", output: z.string() }, () => 1);
