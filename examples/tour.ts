// Routes three messages and runs a task. Usage: npm start [-- <broker URL> [<transport options as JSON>]]
import { App, Exchange, Queue } from "mekabu";

const [broker = "memory://", transportOptions = "{}"] = process.argv.slice(2);
await using app = new App({
  broker,
  brokerOptions: { timeout: "10s", transportOptions: JSON.parse(transportOptions) },
  defaultQueue: "tour-tasks",
});
const { connection } = app;
console.log(`Broker: ${connection}`);

const media = new Exchange("tour-media", { type: "topic" });
const videos = new Queue<string>("tour-videos", { exchange: media, routingKey: "video.#" });
const uploads = new Queue<string>("tour-uploads", { exchange: media, routingKey: "*.new" });

const producer = connection.producer({ exchange: media, declare: [videos, uploads] });
await producer.publish("cat.avi", { routingKey: "video.new" });
await producer.publish("dog.png", { routingKey: "image.new" });
await producer.publish("owl.avi", { routingKey: "video.hd.encoded" });

let received = 0;
for await (const message of connection.consumer([videos, uploads])) {
  const { routingKey, queue } = message.deliveryInfo;
  console.log(`${routingKey} -> ${queue}: ${message.payload}`);
  await message.ack();
  if (++received === 4) break;
}

const add = app.task("tour.add", (x: number, y: number) => x + y);
await app.worker().start();
const result = await add.delay(2, 2);
console.log(`add(2, 2) = ${await result.get({ timeout: "10s" })}`);
