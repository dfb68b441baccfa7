import { expect, onTestFinished, test, vi } from "vitest";
import { Linger } from "./linger.ts";

test("a channel that is always busy remembers only the queues of its last second", async () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const asked = [];
  const linger = new Linger(async (queue) => asked.push(queue) && 0);
  for (let n = 1; n <= 100; n++) {
    vi.advanceTimersByTime(400);
    linger.settled([{ queue: `q${n}` }]);
  }
  await linger.wait();
  expect(asked).toEqual(["q98", "q99", "q100"]);
});
