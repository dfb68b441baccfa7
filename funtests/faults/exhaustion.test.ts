// Brokers that run out of room. Those of Redis and RabbitMQ are with their other faults.
import { Connection } from "mekabu";
import { expect, test } from "vitest";
import { sqliteFile } from "../harness/databases.ts";
import { describeWith, startPostgres, startSqs, until } from "../harness/index.ts";
import { fillSqlite } from "../harness/sqlite.ts";

const CASES = [
  ["a full SQLite file", [], sqliteFile, fillSqlite, /disk is full/],
  [
    "PostgreSQL out of memory",
    ["postgres-server", "prlimit"],
    startPostgres,
    (it) => it.exhaustMemory(),
    /out of memory/,
  ],
  ["SQS over its limits", [], startSqs, (it) => it.exceedLimits(), /RequestThrottled/],
];

for (const [title, needs, start, exhaust, cause] of CASES) {
  describeWith(needs, title, () => {
    test("refuses a publish with the cause, and takes one that can wait until there is room", async () => {
      await using broker = await start();
      await using connection = new Connection(broker.url, { transportOptions: broker.transportOptions, onStatus() {} });
      const queue = connection.queue("q");
      await queue.publish("before");
      const mend = await exhaust(broker);
      // Large, since a server may have a little memory to spare.
      const large = (word) => word.padEnd(400_000);
      const patient = queue.publish(large("patient"), { timeout: "60s" });
      await expect(queue.publish(large("refused"), { retry: false })).rejects.toMatchObject({
        code: "NOT_SENT",
        cause: { code: "BROKER_BUSY", message: expect.stringMatching(cause) },
      });
      await mend();
      await patient;
      const seen = [];
      const consumer = await connection.consume("q", (word) => seen.push(word.trim()));
      await until(() => seen.toSorted(), ["before", "patient"]);
      await consumer.drain();
      expect(await queue.size()).toBe(0);
    });
  });
}
