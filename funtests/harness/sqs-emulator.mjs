// Usage: node sqs-emulator.mjs <port> <folder>
// local-aws-sqs, with its queues and messages in a folder, so that it can be killed. Each file is written before the
// answer. A restart forgets which messages were held, and how often each was received.
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { createRequestHandler } from "local-aws-sqs";

const port = Number(process.argv[2]);
process.chdir(process.argv[3]);
mkdirSync("messages", { recursive: true });

const load = (file) => JSON.parse(readFileSync(file, "utf8"));
function save(file, value) {
  writeFileSync("draft", JSON.stringify(value));
  renameSync("draft", file);
}

const { service, requestHandler } = createRequestHandler({
  port,
  hostname: "127.0.0.1",
  emulateQueueCreationLifecycle: false,
  queues: existsSync("queues") ? load("queues") : [],
});

const stored = readdirSync("messages").map((id) => load(join("messages", id)));
let place = 0;
for (const message of stored.sort((a, b) => a.place - b.place)) {
  const queue = service.Queues.find(({ QueueName }) => QueueName === message.queue);
  queue?.newRecord(message.record, Math.max(0, message.due - Date.now()) / 1000);
  place = message.place + 1;
}

const followed = new WeakSet();

function follow(queue) {
  if (followed.has(queue)) return;
  followed.add(queue);
  const [add, remove] = [queue.newRecord, queue.delete.bind(queue)];
  queue.newRecord = (record, delay) => {
    const due = Date.now() + 1000 * (Number.isNaN(delay) ? queue.DelaySeconds : delay);
    save(join("messages", record.MessageId), { queue: queue.QueueName, record, due, place: place++ });
    return add(record, delay);
  };
  queue.delete = (receipt) => {
    const removed = remove(receipt);
    rmSync(join("messages", /"MessageId":"([\w-]+)"/.exec(atob(receipt))[1]), { force: true });
    return removed;
  };
}

function saveQueues() {
  const describe = ({ QueueName, FifoQueue, VisibilityTimeout, MessageRetentionPeriod, Tags }) => ({
    QueueName,
    Attributes: { VisibilityTimeout, MessageRetentionPeriod, ...(FifoQueue && { FifoQueue }) },
    tags: Tags,
  });
  save("queues", service.Queues.map(describe));
}

function refuse(response, type) {
  response.writeHead(400, { "content-type": "application/x-amz-json-1.0" });
  response.end(JSON.stringify({ __type: `com.amazonaws.sqs#${type}`, message: "The emulator is over its limits" }));
}

createServer((request, response) => {
  const action = request.headers["x-amz-target"] ?? "";
  if (existsSync("over-limits")) return refuse(response, /Receive/.test(action) ? "OverLimit" : "RequestThrottled");
  service.Queues.forEach(follow);
  if (/Queue$|SetQueueAttributes/.test(action)) {
    const end = response.end.bind(response);
    response.end = (...answer) => {
      saveQueues();
      return end(...answer);
    };
  }
  void requestHandler(request, response);
}).listen(port, "127.0.0.1");
