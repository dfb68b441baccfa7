// Records samples of today's formats in a new folder. Those of a release are never rewritten.
// Usage: npx tsx funtests/formats/record.ts funtests/formats/v2
import { copyFileSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import {
  GetQueueUrlCommand,
  ListQueuesCommand,
  ListQueueTagsCommand,
  ReceiveMessageCommand,
} from "@aws-sdk/client-sqs";
import { connect } from "amqplib";
import Database from "better-sqlite3";
import { App, Connection, Scheduler, SerializerRegistry } from "mekabu";
import { Monitor } from "mekabu/monitor";
import { sqliteFile, sqlitePath, startPostgres } from "../harness/databases.ts";
import { startRabbit } from "../harness/rabbitmq.ts";
import { startRedis } from "../harness/redis.ts";
import { sqsClient, startSqs } from "../harness/sqs.ts";
import { until } from "../suite/waiting.ts";
import { DUMPERS } from "./dumps.ts";
import { media, RICH, scenario } from "./scenario.ts";

const folder = process.argv[2] as string;
mkdirSync(folder);
const save = (name: string, data: unknown): void =>
  writeFileSync(join(folder, `${name}.json`), `${JSON.stringify(data, null, 1)}\n`);

const STORES = { redis: startRedis, postgres: startPostgres, sqlite: async () => sqliteFile() };
for (const kind of ["redis", "postgres", "sqlite"] as const) {
  await using store = await STORES[kind]();
  const { app, write } = scenario({
    broker: store.url,
    backend: store.url,
    brokerOptions: { visibilityTimeout: "5s" },
  });
  await write();
  save(kind, await DUMPERS[kind].dump(store.url));
  await app.close();
}

const registry = new SerializerRegistry();
save(
  "bodies",
  ["json", "msgpack", "yaml", "clone"].map((serializer) => {
    const { body, contentType } = registry.encode(RICH, { serializer });
    return { contentType, body: body.toString("base64") };
  }),
);

{
  await using file = sqliteFile();
  const path = sqlitePath(file.url);
  await using app = new App({ outbox: file.url });
  await new Scheduler(app, { file: `${path}.json` }).set("hourly", { task: "now", args: [RICH], schedule: "1h" });
  copyFileSync(`${path}.json`, join(folder, "schedule.json"));
  const transaction = new Database(path).exec("begin immediate");
  const { id } = await app.task("now", (value: unknown) => value).applyAsync([RICH], { taskId: "outbox", transaction });
  transaction.exec("commit").close();
  const monitor = await new Monitor(app, { history: path }).start();
  await app.worker({ events: true, hostname: "sample" }).start();
  await app.sendTask("now", [1], { taskId: `not-${id}` });
  await until(() => monitor.state.task(`not-${id}`)?.state, "SUCCESS");
  await monitor.stop();
  save("outbox-and-history", await DUMPERS.sqlite.dump(file.url));
}

/** Leaves a message that has been requeued once. */
async function requeue(connection: Connection): Promise<void> {
  const queue = connection.queue("plain");
  await queue.bindTo(media, { arguments: { format: "pdf" } });
  await connection.producer().publish("requeued", { exchange: media, headers: { format: "pdf" } });
  await (await queue.get())?.requeue({ delay: "1s" });
  await until(() => queue.size(), 1);
}

{
  await using rabbit = await startRabbit();
  await using connection = new Connection(rabbit.url);
  await connection.queue("plain").declare();
  await requeue(connection);
  const raw = await connect(rabbit.url.slice(0, -2));
  const message = await (await raw.createChannel()).get("plain");
  save("amqp", message && { body: message.content.toString(), properties: message.properties });
  await raw.close();
}

{
  await using sqs = await startSqs();
  await using connection = new Connection(sqs.url, { transportOptions: sqs.transportOptions });
  await connection.queue("plain").declare();
  await requeue(connection);
  const client = sqsClient(sqs);
  const { QueueUrls = [] } = await client.send(new ListQueuesCommand({}));
  const tagsOf = async (QueueUrl: string) => ({
    QueueName: QueueUrl.split("/").at(-1),
    tags: (await client.send(new ListQueueTagsCommand({ QueueUrl }))).Tags,
  });
  const { QueueUrl } = await client.send(new GetQueueUrlCommand({ QueueName: "plain" }));
  const { Messages = [] } = await client.send(new ReceiveMessageCommand({ QueueUrl, MessageAttributeNames: ["All"] }));
  const messages = Messages.map(({ Body, MessageAttributes }) => ({ MessageBody: Body, MessageAttributes }));
  save("sqs", { queues: await Promise.all(QueueUrls.map(tagsOf)), messages });
  client.destroy();
}
