import { expect, test } from "vitest";
import { describeWith, startRedis } from "./index.ts";
import { isListening } from "./ports.ts";

describeWith(["redis-server"], "a private broker", () => {
  test("comes back on its port, with its data unless that is wiped", async () => {
    await using server = await startRedis("appendonly yes", "appendfsync always");
    await server.command("set", "key", "kept");
    await server.stop();
    expect(await isListening(server.port)).toBe(false);
    await server.restart();
    expect(await server.command("get", "key")).toBe("kept");
    await server.restart({ wipe: true });
    expect(await server.command("exists", "key")).toBe("0");
  });
});
