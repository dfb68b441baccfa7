import { setTimeout as sleep } from "node:timers/promises";
import { type Check, fails } from "./fixture.ts";
import { until } from "./waiting.ts";

export function limits(check: Check): void {
  check("a message expires by its own time or its queue's", ["expiration"], async (t) => {
    const byQueue = await t.queue({ messageTtl: "100ms" }, ["old"]);
    const byMessage = await t.queue();
    await byMessage.publish("old", { expiration: "100ms" });
    await byMessage.publish("fresh", { expiration: "1h" });
    await sleep(300);
    await t.holds(byMessage, ["fresh"]);
    await t.holds(byQueue, []);
  });

  check("a full queue drops its oldest, by count or by bytes", ["lengthLimits"], async (t) => {
    await t.holds(await t.queue({ maxLength: 2 }, [1, 2, 3, 4]), [3, 4]);
    await t.holds(await t.queue({ maxLengthBytes: 9 }, [1111, 2222, 3333]), [2222, 3333]);
  });

  check("a full queue that rejects fails that publish alone", ["lengthLimits"], async (t) => {
    const full = await t.queue({ arguments: { "x-max-length": 1, "x-overflow": "reject-publish" } }, ["first"]);
    const other = await t.queue();
    await until(() => full.size(), 1);
    await Promise.all([other.publish(1), fails(full.publish("second"), "MESSAGE_REJECTED", /full/), other.publish(2)]);
    await t.holds(full, ["first"]);
    await full.publish("third");
    await t.holds(other, [1, 2]);
  });
}
