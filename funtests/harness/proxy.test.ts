import { once } from "node:events";
import { connect, createServer } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { FaultProxy, freePort, until } from "./index.ts";

/** A proxy before a server that echoes, and all that the server has heard. */
async function proxiedEcho() {
  const port = await freePort();
  let heard = "";
  const server = createServer((socket) => socket.on("data", (chunk) => (heard += chunk)).pipe(socket));
  await once(server.listen(port, "127.0.0.1"), "listening");
  const proxy = await FaultProxy.before({ url: `echo://127.0.0.1:${port}`, transportOptions: {} });
  onTestFinished(async () => {
    await proxy[Symbol.asyncDispose]();
    server.close();
  });
  return { proxy, heard: () => heard, dial: () => connect(new URL(proxy.url).port, "127.0.0.1").setEncoding("utf8") };
}

async function ask(client, text) {
  client.write(text);
  return (await once(client, "data"))[0];
}

test("it shows what a client sends, and can drop replies alone", async () => {
  const { proxy, heard, dial } = await proxiedEcho();
  const [client, sent] = [dial(), []];
  proxy.onRequest = (chunk) => sent.push(String(chunk));
  let replies = 0;
  proxy.onReply = () => replies++ > 0;
  client.write("a");
  await until(() => replies, 1);
  expect([await ask(client, "b"), sent, heard()]).toEqual(["b", ["a", "b"], "ab"]);
});

test("it cuts connections, and refuses new ones until told to pass", async () => {
  const { proxy, dial } = await proxiedEcho();
  const client = dial();
  await ask(client, "a");
  proxy.mode = "refuse";
  proxy.cut();
  await Promise.all([once(client, "close"), once(dial().resume(), "close")]);
  proxy.mode = "pass";
  expect(await ask(dial(), "b")).toBe("b");
});

test("half-open, it lets nothing through", async () => {
  const { proxy, heard, dial } = await proxiedEcho();
  const client = dial();
  await ask(client, "a");
  proxy.mode = "half-open";
  await once(client.end("lost"), "close");
  proxy.mode = "pass";
  await ask(dial(), "b");
  expect(heard()).toBe("ab");
});
