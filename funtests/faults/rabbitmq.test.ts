import { setTimeout as sleep } from "node:timers/promises";
import { App, Connection, Exchange, Queue, SimpleBuffer } from "mekabu";
import { graph } from "mekabu/pipelines";
import { expect, test } from "vitest";
import {
  describeWith,
  FaultProxy,
  freePort,
  makeCertificates,
  range,
  share,
  startRabbit,
  unique,
  until,
} from "../harness/index.ts";

describeWith(["rabbitmq-server", "openssl"], "RabbitMQ", () => {
  const certificates = share(makeCertificates);
  let tlsPort;
  const server = share(async () => {
    const { path } = certificates();
    tlsPort = await freePort();
    return startRabbit(
      "max_message_size = 100000",
      "channel_max = 64",
      `listeners.ssl.default = 127.0.0.1:${tlsPort}`,
      `ssl_options.cacertfile = ${path("ca.pem")}`,
      `ssl_options.certfile = ${path("server.pem")}`,
      `ssl_options.keyfile = ${path("server.key")}`,
      "ssl_options.verify = verify_peer",
      "ssl_options.fail_if_no_peer_cert = true",
      "auth_mechanisms.1 = PLAIN",
      "auth_mechanisms.2 = EXTERNAL",
      "ssl_cert_login_from = common_name",
    );
  });

  test("a wrong password or virtual host fails at once", async () => {
    for (const url of [server().url.replace(":guest", ":hunter2"), `${server().url}missing`]) {
      await using connection = new Connection(url, { timeout: "1h" });
      const refusal = { code: "ACCESS_REFUSED", message: expect.not.stringContaining("hunter2") };
      await expect(connection.queue("q").publish(1)).rejects.toMatchObject(refusal);
      await expect(connection.consume("q", () => {})).rejects.toMatchObject(refusal);
    }
  });

  test("TLS needs the client certificate", async () => {
    const url = `amqps://127.0.0.1:${tlsPort}`;
    await using trusted = new Connection(url, { transportOptions: { tls: certificates().client } });
    expect((await trusted.health({ timeout: "30s" })).ok).toBe(true);
    await using anonymous = new Connection(url, {
      reconnect: { max: 0 },
      transportOptions: { tls: { ca: certificates().client.ca } },
    });
    await expect(anonymous.connect()).rejects.toThrow(/amqps:/);
  });

  test("a client certificate logs in as the user that it names", async () => {
    const transportOptions = { tls: certificates().client, mechanism: "external" };
    await using connection = new Connection(`amqps://127.0.0.1:${tlsPort}`, { transportOptions });
    const queue = connection.queue(unique("q"));
    await expect(queue.publish("m")).rejects.toMatchObject({ code: "ACCESS_REFUSED" });
    await server().control("add_user", "client", "unused");
    await server().control("set_permissions", "client", ".*", ".*", ".*");
    await queue.publish("m");
    expect((await queue.get()).payload).toBe("m");
  });

  test("a body over the broker's limit fails alone, and its neighbours arrive once", async () => {
    await using connection = new Connection(server().url.replace("amqp", "pyamqp"));
    const queue = connection.queue(unique("q"));
    const outcomes = await Promise.allSettled(
      range(101).map((n) => queue.publish(n === 50 ? Buffer.alloc(200_000) : n)),
    );
    expect(outcomes.map(({ reason }) => reason?.code)).toEqual(
      range(101).map((n) => (n === 50 ? "MESSAGE_TOO_LARGE" : undefined)),
    );
    expect(await queue.size()).toBe(100);
  });

  test("more consumers and exchanges than there are channels share two connections", async () => {
    await using proxy = await FaultProxy.before(server());
    const statuses = [];
    await using connection = new Connection(proxy.url, { onStatus: ({ type }) => statuses.push(type) });
    const exchanges = range(100).map(() => new Exchange(unique("x"), { durable: false }));
    const seen = new Set();
    await Promise.all(
      exchanges.map((exchange) => connection.consume(new Queue("", { exchange, exclusive: true }), (n) => seen.add(n))),
    );
    await Promise.all(exchanges.map((exchange, n) => connection.producer({ exchange }).publish(n)));
    await until(() => seen.size, 100);
    expect([proxy.connections, statuses]).toEqual([2, ["connected"]]);
  });

  test("a quorum queue counts deliveries, and its consumer hears of being cancelled", async () => {
    const statuses = [];
    await using connection = new Connection(server().url, { onStatus: ({ type }) => statuses.push(type) });
    const queue = connection.queue(new Queue(unique("q"), { type: "quorum" }));
    await queue.publish("m");
    for (const _ of range(2)) {
      await using other = connection.clone();
      await until(async () => (await other.queue(queue.name).get())?.payload, "m");
    }
    const counts = [];
    await connection.consume(queue.declaration, (_, message) => counts.push(message.deliveryCount));
    await until(() => counts, [3]);
    await queue.delete();
    await until(() => statuses.includes("consumer-cancelled"));
  });

  test("a refusal that closes the whole connection fails its call at once, and consumers resume", async () => {
    const statuses = [];
    await using connection = new Connection(server().url, { onStatus: ({ type }) => statuses.push(type) });
    const queue = connection.queue(new Queue(unique("q"), { type: "quorum" }));
    const seen = [];
    await connection.consume(queue.declaration, (payload) => seen.push(payload));
    await expect(queue.delete({ ifEmpty: true })).rejects.toMatchObject({ code: "UNSUPPORTED" });
    expect(statuses).toEqual(["connected"]);
    const refusal = { code: "UNSUPPORTED", message: expect.stringContaining("not supported by quorum queues") };
    await expect(connection.queue(queue.name).delete({ ifUnused: true })).rejects.toMatchObject(refusal);
    await queue.publish("m");
    await until(() => seen, ["m"]);
    expect(statuses).toEqual(["connected", "disconnected", "connected"]);
  });

  test("a quorum queue adds no header, and keeps waiting graph runs in a quorum queue too", async () => {
    const queue = new Queue(unique("q"), { type: "quorum" });
    await using app = new App({ broker: server().url, queues: [queue], defaultQueue: queue.name });
    await app.connection.queue(queue).publish("m", { headers: { mine: 1 } });
    expect((await app.connection.queue(queue).get({ noAck: true })).headers).toEqual({ mine: 1 });
    const one = graph(app, { name: "one" }, async () => 1);
    await app.worker().start();
    expect(await (await one.delay()).get()).toBe(1);
    expect(await server().control("list_queues", "name", "type")).toContain(`${queue.name}.waiting\tquorum`);
  });

  test("tasks with a far ETA do not fill a quorum queue's prefetch window", async () => {
    const queue = new Queue(unique("q"), { type: "quorum" });
    await using app = new App({ broker: server().url, queues: [queue], defaultQueue: queue.name });
    const echo = app.task("echo", (text) => text);
    await Promise.all(range(100).map(() => echo.applyAsync(["later"], { countdown: "1h" })));
    await app.worker({ concurrency: 4 }).start();
    expect(await (await echo.delay("now")).get()).toBe("now");
  });

  test("on a quorum queue, each task runs once while the worker's prefetch grows and shrinks", async () => {
    const queue = new Queue(unique("q"), { type: "quorum" });
    await using app = new App({ broker: server().url, queues: [queue], defaultQueue: queue.name });
    const ran = [];
    const note = app.task("note", (n) => ran.push(n) && n % 1000 === 999 && sleep(400));
    const results = await note.map(range(3000));
    await app.worker({ concurrency: 1 }).start();
    await results.get();
    expect(ran.toSorted((a, b) => a - b)).toEqual(range(3000));
  });

  test.each([0, 1])(
    "closing just after a burst of acks loses none on a quorum queue, beside %i others",
    async (others) => {
      await using connection = new Connection(server().url);
      const queue = connection.queue(new Queue(unique("q"), { type: "quorum" }));
      await Promise.all(range(1000).map((n) => queue.publish(n)));
      const closing = connection.clone();
      const messages = closing.consumer([queue.declaration], { prefetch: 1000 })[Symbol.asyncIterator]();
      const held = [];
      while (held.length < 1000) held.push((await messages.next()).value);
      await messages.return();
      const again = [];
      const listen = () => connection.consume(queue.declaration, (payload) => again.push(payload));
      if (others) await listen();
      // In this order, each ack is a frame of its own.
      for (const message of held.toReversed()) await message.ack();
      await closing.close();
      if (!others) await listen();
      await queue.publish("last");
      await until(() => again.includes("last"));
      expect(again).toEqual(["last"]);
    },
  );

  test("consumer arguments reach the broker", async () => {
    await using connection = new Connection(server().url);
    const name = unique("q");
    const served = [];
    for (const priority of [1, 9]) {
      const queue = new Queue(name, { consumerArguments: { "x-priority": priority } });
      await connection.consume(queue, () => served.push(priority));
    }
    for (const n of range(4)) await connection.queue(name).publish(n);
    await until(() => served, [9, 9, 9, 9]);
  });

  test("nothing that RabbitMQ 4 refuses is asked for", async () => {
    await using proxy = await FaultProxy.before(server());
    const methods = [];
    proxy.onRequest = (chunk) => {
      for (let at = chunk.indexOf("AMQP") === 0 ? 8 : 0; at < chunk.length; at += 8 + chunk.readUInt32BE(at + 3)) {
        if (chunk[at] === 1)
          methods.push({
            id: `${chunk.readUInt16BE(at + 7)}.${chunk.readUInt16BE(at + 9)}`,
            fields: chunk.subarray(at + 11),
          });
      }
    };
    await using connection = new Connection(proxy.url, { onStatus() {} });
    const { name: routingKey } = new SimpleBuffer(connection, unique("q"));
    await new SimpleBuffer(connection, routingKey).put("{", { contentType: "application/json" });
    await connection.consume(routingKey, (n, message) => message.reply(n));
    expect(await connection.request(1, { routingKey, delay: "50ms" })).toBe(1);

    const seen = (id, read) => new Set(methods.filter((method) => method.id === id).map(({ fields }) => read(fields)));
    const [PASSIVE, DURABLE, EXCLUSIVE] = [1, 2, 4];
    expect(seen("10.31", (tune) => tune.readUInt32BE(2) >= 8192)).toEqual(new Set([true]));
    expect(seen("60.10", (qos) => qos[6])).toEqual(new Set([0]));
    expect(seen("50.10", (declare) => (declare[3 + declare[2]] & (PASSIVE | DURABLE | EXCLUSIVE)) > 0)).toEqual(
      new Set([true]),
    );
  });

  test("during a memory alarm publishes reject by their deadline, and consumers go on", async () => {
    const statuses = [];
    await using connection = new Connection(server().url, { onStatus: ({ type }) => statuses.push(type) });
    const queue = connection.queue(unique("q"));
    await queue.publish("before");
    await server().control("set_vm_memory_high_watermark", "0");
    try {
      await until(() => queue.publish("during", { timeout: "1s" }).catch(({ code }) => code), "NOT_SENT");
      expect([connection.info().state, (await connection.health()).ok]).toEqual(["blocked", false]);
      expect(await (await queue.get()).ack()).toBe(true);
    } finally {
      await server().control("set_vm_memory_high_watermark", "0.4");
    }
    await queue.publish("after");
    expect(statuses).toEqual(["connected", "blocked", "unblocked"]);
  });

  test("confirmed and delayed messages survive a kill, and consuming resumes after one that loses everything", async () => {
    await using connection = new Connection(server().url, { timeout: "90s" });
    const exchange = new Exchange(unique("x"));
    const queue = connection.queue(new Queue(unique("q"), { exchange }));
    // RabbitMQ 3.10 loses a quorum queue that it created in the last moment before a kill, so these are made first.
    await queue.publish("earlier", { delay: "2s" });
    await until(async () => (await queue.get({ noAck: true }))?.payload, "earlier");
    await Promise.all([queue.publish("kept"), queue.publish("delayed", { delay: "2s" })]);
    await server().restart();
    const seen = new Set();
    const consumer = await connection.consume(queue.declaration, (payload) => seen.add(payload));
    await until(() => seen, new Set(["kept", "delayed"]));
    await server().restart({ wipe: true });
    await connection.producer({ exchange }).publish("new");
    await until(() => seen.has("new") && consumer.ready);
  });
});
