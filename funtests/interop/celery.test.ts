import { App, RemoteError } from "mekabu";
import { expect, test } from "vitest";
import { kombuUrl, obtainBroker, onBrokers, python, share, startPython, unique } from "../harness/index.ts";

onBrokers(["redis", "amqp", "sqs"], ["redis", "celery", "python-sqs"], (broker, kind) => {
  const backend = share(() => obtainBroker("redis"));
  const [theirs, ours] = [unique("python"), unique("node")];
  const env = () => ({
    PEER_SETTINGS: JSON.stringify({
      broker_url: kombuUrl(broker()),
      result_backend: backend().url,
      task_default_queue: theirs,
      broker_transport_options: kind === "sqs" ? { is_secure: false, wait_time_seconds: 1 } : {},
    }),
  });
  const newApp = () => {
    const brokerOptions = { transportOptions: broker().transportOptions, onStatus() {} };
    return new App({ broker: broker().url, brokerOptions, backend: backend().url, defaultQueue: ours });
  };

  // A Celery 5.2 worker polls SQS in a form that the emulator refuses. The kombu tests cover that direction.
  test.skipIf(kind === "sqs")("a Celery worker answers our calls, with keywords and exceptions", async () => {
    const flags = "-A peer worker -P solo -l info --without-mingle --without-gossip --without-heartbeat";
    await using worker = startPython(["-m", "celery", ...flags.split(" ")], env());
    await worker.prints(" ready.");
    await using app = newApp();
    const add = app.remoteTask("py.add", { queue: theirs });
    expect(await (await add.delay(2, 2)).get()).toBe(4);
    expect(await (await add.applyAsync([1], { kwargs: { y: 2n ** 63n - 2n } })).get()).toBe(2n ** 63n - 1n);

    const describe = app.remoteTask("py.describe", { queue: theirs, compression: "gzip" });
    const options = { kwargs: { é: [1.5] }, headers: { pages: 300 }, countdown: "200ms", expires: "1h" };
    const described = await (await describe.applyAsync([new Set([1]), undefined], options)).get();
    expect(described).toEqual({ args: "([1], None)", kwargs: { é: [1.5] }, pages: 300 });

    const failed = await app.remoteTask("py.fail", { queue: theirs }).delay("bad");
    const error = await failed.get().catch((thrown) => thrown);
    expect(error).toBeInstanceOf(RemoteError);
    expect(error).toMatchObject({ name: "ValueError", message: "bad, 7", args: ["bad", 7], module: "builtins" });
    expect(await failed.traceback()).toContain("peer.py");
  });

  test("our worker answers Celery's calls, with keywords and exceptions", async () => {
    await using app = newApp();
    app.task({ name: "add", params: ["x", "y"] }, (x, y, { times = 1 } = {}) => (x + y) * times);
    app.task("rich", (n) => ({ n: n + 1n, set: new Set(["a"]), nothing: undefined, nan: Number.NaN }));
    app.task("quiet", () => {});
    app.task({ name: "flaky", bind: true, retry: { delay: 10 } }, (ctx) =>
      ctx.retries < 2 ? ctx.retry() : ctx.retries,
    );
    app.task("fail", (name) => {
      throw Object.assign(new Error("bad"), { name });
    });
    await app.worker().start();
    const answers = await python(
      `
    from peer import app
    def call(name, *args, **kwargs):
        try:
            return repr(app.signature(name, queue=given, time_limit=3600).delay(*args, **kwargs).get(timeout=60))
        except Exception as error:
            return [type(error) is TypeError, type(error).__name__, str(error)]
    return [
        call("add", 2, 2), call("add", 1, y=2, times=10), call("rich", 2**63 - 2), call("quiet"), call("flaky"),
        call("fail", "TypeError"), call("fail", "QuotaError"),
        app.send_task("add", (1, 1), queue=given, countdown=0.3).get(timeout=60),
    ]`,
      ours,
      env(),
    );
    expect(answers).toEqual([
      "4",
      "30",
      "{'n': 9223372036854775807, 'set': ['a'], 'nan': nan}",
      "None",
      "2",
      [true, "TypeError", "bad"],
      [false, "QuotaError", "bad"],
      2,
    ]);
  });

  test("a canvas step is dead-lettered whole, rather than run without what should follow", async () => {
    await using app = newApp();
    app.task("step", () => expect.unreachable());
    await app.worker().start();
    const id = await python(
      `
    from peer import app
    return app.send_task("step", queue=given, link=app.signature("py.add", (1,))).id`,
      ours,
      env(),
    );
    await expect(app.result(id).get()).rejects.toMatchObject({ code: "UNSUPPORTED" });
  });
});
