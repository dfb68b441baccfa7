import { inspect } from "node:util";
import { BulkError, Connection, Exchange, MekabuError, Queue } from "mekabu";
import { registerTransport } from "mekabu/transport";
import { expect, test } from "vitest";
import { unique } from "../../funtests/suite/waiting.ts";
import { memory } from "../../transports/memory/index.ts";

const isolated = () => new Connection(`memory://${unique("test")}`);

test("a connection is lazy, and never shows its password", () => {
  const connection = new Connection("amqp://me:hunter2@127.0.0.1:1//");
  expect(connection.info()).toMatchObject({ state: "idle", transport: "amqp", username: "me", port: 1 });
  for (const shown of [
    String(connection),
    inspect(connection),
    JSON.stringify(connection),
    String(connection.clone()),
  ]) {
    expect(shown).toContain("amqp://me:**@127.0.0.1:1//");
    expect(shown).not.toContain("hunter2");
  }
});

test("memory brokers are shared by URL", async () => {
  await using first = isolated();
  await using same = first.clone();
  await using other = isolated();
  await first.queue("q").publish(1);
  expect(await same.queue("q").size()).toBe(1);
  await expect(other.queue("q").size()).rejects.toMatchObject({ code: "NOT_FOUND" });
});

test("a declaration reaches the broker once per connection", async () => {
  const declared = [];
  const open = async (context) => {
    const session = await memory.open(context);
    const declare = session.declare.bind(session);
    return Object.assign(session, { declare: (what) => declare(what).then(() => declared.push(what.kind)) });
  };
  registerTransport("counting", { ...memory, open });
  await using connection = new Connection("counting://");
  const publish = () =>
    connection.producer().publish(1, { routingKey: "q", declare: [new Queue("q", { exchange: new Exchange("x") })] });
  await Promise.all([publish(), publish()]);
  await publish();
  expect(declared).toEqual(["queue", "exchange", "binding"]);
});

test.each([
  [() => new Connection("reddis://"), 'Did you mean "redis"?'],
  [() => new Connection("memory://", { visibility_timeout: 1 }), 'Did you mean "visibilityTimeout"?'],
  [() => new Connection("memory://", { timeout: "5" }), "timeout must be a duration"],
  [() => new Connection("redis://a;amqp://b"), "brokers of one kind"],
  [
    () => new Connection("redis://127.0.0.1:1", { transportOptions: { keyPrefx: "a" } }).connect(),
    'Did you mean "keyPrefix"?',
  ],
  [() => new Exchange("x", { type: "topics" }), "type must be one of"],
  [() => new Queue("a\nb"), "free of control characters"],
  [() => isolated().queue("q").publish(1, { priority: 10 }), "from 0 to 9"],
  [
    () =>
      isolated()
        .queue("q")
        .publish(1, { headers: { at: new Date() } }),
    'headers["at"] must be',
  ],
  [() => isolated().producer().publish(1), "routingKey must be a queue's name"],
])("%s names its mistake", async (attempt, text) => {
  await expect(async () => attempt()).rejects.toMatchObject({
    code: "INVALID_OPTION",
    message: expect.stringContaining(text),
  });
});

test("headers that RabbitMQ would route by are refused where they would do nothing", async () => {
  await expect(
    isolated()
      .queue("q")
      .publish(1, { headers: { CC: ["other"] } }),
  ).rejects.toMatchObject({ code: "UNSUPPORTED" });
});

test("a bulk publish says which items failed, and sends the rest", async () => {
  await using connection = isolated();
  const queue = connection.queue("q");
  const error = await connection
    .producer({ routingKey: "q", declare: [queue.declaration] })
    .publishMany([1, () => {}, 3])
    .catch((e) => e);
  expect(error).toBeInstanceOf(BulkError);
  expect([error.attempted, error.failures.map(({ index }) => index), await queue.size()]).toEqual([3, [1], 2]);
});

test("ensure retries what is retryable, up to its limit", async () => {
  await using connection = isolated();
  const events = [];
  const policy = {
    max: 2,
    delay: 2,
    jitter: false,
    onRetry: (_, retry, delay) => events.push([retry, delay]),
    onRecover: (n) => events.push(n),
  };
  const failing = (times, code) => () => {
    if (times-- > 0) throw new MekabuError(code, code);
    return "done";
  };
  expect(await connection.ensure(failing(2, "TIMEOUT"), policy)).toBe("done");
  await expect(connection.ensure(failing(1, "ACCESS_REFUSED"), policy)).rejects.toThrow("ACCESS_REFUSED");
  expect(events).toEqual([[1, 2], [2, 4], 2]);
  await expect(connection.ensure(failing(3, "TIMEOUT"), policy)).rejects.toThrow("TIMEOUT");
});

test.each(["pool", "channelPool", "producerPool"])(
  "%s keeps to its limit, reuses members and closes them",
  async (kind) => {
    await using connection = isolated();
    const pool = connection[kind]({ limit: 1, acquireTimeout: "50ms" });
    const member = await pool.acquire();
    await expect(pool.acquire()).rejects.toMatchObject({ code: "TIMEOUT" });
    await pool.release(member);
    expect(await pool.acquire()).toBe(member);
    const waiting = expect(pool.acquire()).rejects.toMatchObject({ code: "CLOSED" });
    await Promise.all([pool.close(), waiting]);
    expect(member.closed).toBe(true);
  },
);

test("a pool drops a member that was closed", async () => {
  await using connection = isolated();
  await using pool = connection.channelPool({ limit: 1 });
  await pool.use((channel) => channel.close());
  expect(await pool.use((channel) => channel.closed)).toBe(false);
});
