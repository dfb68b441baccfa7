import zlib from "node:zlib";
import { Connection, Exchange, Queue } from "mekabu";
import { expect, test } from "vitest";
import { kombuUrl, onBrokers, python, unique, until } from "../harness/index.ts";

const PRELUDE = `
    from kombu import Connection, Exchange, Queue
    options = {"is_secure": False, "wait_time_seconds": 1} if given["url"].startswith("sqs") else {}
    connection = Connection(given["url"], transport_options=options)
    exchange = Exchange(given.get("exchange", ""), given.get("type", "direct"))
    queue = Queue(given["queue"], exchange, given.get("key", ""))
    publish = connection.Producer().publish
    def take(count):
        found = []
        def keep(body, message):
            message.ack()
            found.append([body, message.headers])
        with connection.Consumer([queue], callbacks=[keep], accept=["json", "msgpack", "yaml"]):
            publish("listening", routing_key=given["queue"] + "-signal", declare=[Queue(given["queue"] + "-signal")])
            while len(found) < count:
                connection.drain_events(timeout=60)
        return found`;

/** Runs Python with a kombu connection, and closes it so that its acks arrive. */
const kombu = (broker, given, code) =>
  python(`${PRELUDE}\n    with connection:${code.replaceAll("\n", "\n    ")}`, { url: kombuUrl(broker), ...given });

const connect = ({ url, transportOptions }, more = {}) =>
  new Connection(url, { transportOptions: { ...transportOptions, ...more } });

onBrokers(["redis", "amqp", "sqs"], ["celery", "python-sqs"], (broker) => {
  test("messages cross in both directions, with their headers", async () => {
    await using connection = connect(broker());
    const name = unique("shared.queue");
    const headers = { pages: 300, small: -1, edge: 128, hour: [3600], big: 2 ** 40, text: "é" };
    const seen = [];
    const consumer = await connection.consume(name, (payload, message) => seen.push([payload, message.headers]));
    await kombu(
      broker(),
      { queue: name, headers: { pages: 300, big: 2 ** 40 } },
      `
    publish({"n": 1, "s": "☃"}, routing_key=queue.name, headers=given["headers"])`,
    );
    await until(
      () => seen,
      [
        [
          { n: 1, s: "☃" },
          { pages: 300, big: 2 ** 40 },
        ],
      ],
    );
    await consumer.drain();

    await connection.queue(name).publish({ s: "☃" }, { headers });
    expect(await kombu(broker(), { queue: name }, "\n    return take(1)")).toEqual([[{ s: "☃" }, headers]]);
  });

  test("a message with no content type arrives as its bytes", async () => {
    await using connection = connect(broker());
    const name = unique("q");
    const seen = [];
    await connection.consume(name, (payload, { properties }) => seen.push([payload, properties.contentType]));
    await kombu(
      broker(),
      { queue: name },
      `
    channel = connection.default_channel
    message = channel.prepare_message(b"\\xff{}", 0, None, None, {}, {"delivery_mode": 2})
    channel.basic_publish(message, exchange="", routing_key=queue.name)`,
    );
    await until(() => seen, [[Buffer.from("\xff{}", "latin1"), undefined]]);
  });
});

onBrokers(["redis", "amqp", "sqs"], ["celery", "python-sqs", "python-formats"], (broker) => {
  test("kombu's formats and compressions cross, and one that Node lacks is dead-lettered with its cause", async () => {
    await using connection = connect(broker());
    const queue = connection.queue(unique("q"));
    const zstd = zlib.zstdCompress ? [["json", "zstd"]] : [];
    const written = [["msgpack", "gzip"], ["yaml", "brotli"], ...zstd];
    const read = [...written, ["json", "lzma"]];
    const [seen, causes] = [[], []];
    const consumer = await connection.consume(queue.name, (payload) => seen.push(payload), {
      accept: ["json", "msgpack", "yaml"],
      onDecodeError: ({ message }) => causes.push(message),
    });
    await kombu(
      broker(),
      { queue: queue.name, pairs: [...read, ["json", "bzip2"]] },
      `
    for serializer, compression in given["pairs"]:
        publish([serializer, compression], routing_key=queue.name, serializer=serializer, compression=compression)`,
    );
    await until(() => [seen.toSorted(), causes.length], [read.toSorted(), 1]);
    await consumer.drain();
    expect(causes[0]).toMatch(/Node has no bzip2/);
    await until(() => connection.queue(`${queue.name}.dead`).size(), 1);

    for (const [serializer, compression] of written)
      await queue.publish([serializer, compression], { serializer, compression, portable: true });
    const taken = await kombu(
      broker(),
      { queue: queue.name, count: written.length },
      '\n    return take(given["count"])',
    );
    expect(taken.map(([body]) => body).sort()).toEqual(written.toSorted());
  });
});

onBrokers(["redis", "amqp"], ["celery"], (broker) => {
  test.each(["direct", "topic", "fanout"])("a %s exchange routes for both sides", async (type) => {
    await using connection = connect(broker());
    const exchange = new Exchange(unique("x"), { type });
    const [key, routingKey] = { direct: ["k", "k"], topic: ["a.#", "a.b"], fanout: ["", ""] }[type];
    const given = { exchange: exchange.name, type, key, routingKey, queue: unique("theirs") };
    const ours = new Queue(unique("ours"), { exchange, routingKey: key });
    const seen = [];
    // Two consumers of one queue, so that a message which both hear would show twice.
    await using second = connect(broker());
    for (const each of [connection, second]) await each.consume(ours, (payload) => seen.push(payload));

    await kombu(
      broker(),
      given,
      `
    publish("from python", exchange=exchange, routing_key=given["routingKey"], declare=[exchange])`,
    );
    const taken = kombu(broker(), given, "\n    return [body for body, _ in take(1)]");
    await using signals = connection.consumer(`${given.queue}-signal`);
    await signals[Symbol.asyncIterator]().next();
    // On Redis kombu subscribes to a fanout only once it waits, and what is sent earlier does not reach it.
    let [sent, done] = [0, false];
    taken.finally(() => (done = true)).catch(() => {});
    await until(
      async () =>
        done ||
        connection
          .producer()
          .publish("from node", { exchange, routingKey })
          .then(() => void sent++),
    );
    expect(await taken).toEqual(["from node"]);
    await until(() => seen.toSorted(), [...Array(sent).fill("from node"), "from python"]);
  });
});

onBrokers(["redis"], ["celery"], (broker) => {
  test("Python routes by our topic bindings under AMQP's rules", async () => {
    await using connection = connect(broker());
    const exchange = new Exchange(unique("x"), { type: "topic" });
    const patterns = { "a.*": ["a.b", "a.z"], "a.#": ["a", "a.b", "a.b.c", "a.z"], "a.#.z": ["a.z"], "#.c": ["a.b.c"] };
    const queues = Object.keys(patterns).map((routingKey) => connection.queue(new Queue("", { exchange, routingKey })));
    for (const queue of queues) await queue.declare();
    await kombu(
      broker(),
      { queue: "", exchange: exchange.name, type: "topic" },
      `
    for key in ["a", "a.b", "a.b.c", "a.z", "ab"]:
        publish(key, exchange=exchange, routing_key=key, declare=[exchange])`,
    );
    const drain = async (queue) => {
      const message = await queue.get({ noAck: true });
      return message ? [message.payload, ...(await drain(queue))] : [];
    };
    expect(await Promise.all(queues.map(drain))).toEqual(Object.values(patterns));
  });

  test("a queue that only Python made can be read when it is empty, and deleted", async () => {
    await using connection = connect(broker());
    const [declared, pushed] = [connection.queue(unique("q")), connection.queue(unique("q"))];
    const code = `
    queue(connection.default_channel).declare()
    publish(1, routing_key=given["pushed"])`;
    await kombu(broker(), { queue: declared.name, exchange: declared.name, pushed: pushed.name }, code);
    await (await pushed.get()).ack();
    expect([await declared.size(), await pushed.size(), await pushed.get()]).toEqual([0, 0, undefined]);
    await declared.delete();
    await expect(declared.size()).rejects.toMatchObject({ code: "NOT_FOUND" });
  });

  test("kombu sees every priority, and priorityOrder serves as it does", async () => {
    await using connection = connect(broker(), { priorityOrder: "kombu" });
    const queue = connection.queue(unique("q"));
    for (const priority of [9, 4, 0, 7]) await queue.publish(priority, { priority });
    const order = await kombu(
      broker(),
      { queue: queue.name },
      `
    found = [body for body, _ in take(4)]
    for priority in [9, 0, 5]:
        publish(priority, routing_key=queue.name, priority=priority)
    return found`,
    );
    expect(order).toEqual([0, 4, 7, 9]);
    for (const priority of [0, 5, 9]) expect((await queue.get()).payload).toBe(priority);
  });
});
