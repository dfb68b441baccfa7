import zlib from "node:zlib";
import { CalendarDate, SerializerRegistry } from "mekabu";
import { expect, test } from "vitest";
import { Child, describeWith, python } from "../harness/index.ts";

describeWith(["python-formats"], "kombu's formats", () => {
  const registry = new SerializerRegistry();

  test.each(["json", "msgpack", "yaml"])("%s crosses exactly, both ways", async (serializer) => {
    const binary = serializer === "json" ? [] : [Buffer.from([0, 255])];
    const values = [
      2n ** 63n - 1n,
      2 ** 40,
      -(2 ** 40),
      1e21,
      1e-7,
      Number.NaN,
      "y",
      "08",
      "1e3",
      "é☃",
      null,
      { k: [true] },
      ...binary,
    ];
    const { body, contentType, contentEncoding } = registry.encode([...values, new Set([1]), undefined], {
      serializer,
      portable: true,
    });
    const [shown, returned] = await python(
      `
    from kombu.serialization import dumps, loads, enable_insecure_serializers
    enable_insecure_serializers([given["serializer"]])
    values = loads(bytes.fromhex(given["body"]), given["contentType"], given["contentEncoding"])
    body = dumps(values, given["serializer"])[2]
    return repr(values), (body if isinstance(body, bytes) else body.encode()).hex()`,
      { serializer, body: body.toString("hex"), contentType, contentEncoding },
    );
    const bytes = binary.length > 0 ? " b'\\x00\\xff'," : "";
    expect(shown).toBe(
      `[9223372036854775807, 1099511627776, -1099511627776, 1e+21, 1e-07, nan, 'y', '08', '1e3', 'é☃', None, {'k': [True]},${bytes} [1], None]`,
    );
    expect(registry.decode({ body: Buffer.from(returned, "hex"), contentType }, { accept: [serializer] })).toEqual([
      ...values,
      [1],
      null,
    ]);
  });

  test("YAML's timestamps cross, and one with no offset is UTC", async () => {
    const sent = registry.encode(new Date("2024-02-29T12:00:00.123Z"), { serializer: "yaml", portable: true });
    const text = await python(
      `
    import yaml
    return yaml.safe_dump([yaml.safe_load(given).replace(tzinfo=None), {1}])`,
      sent.body.toString(),
    );
    expect(registry.decode({ ...sent, body: Buffer.from(text) }, { accept: ["yaml"] })).toEqual([
      new Date("2024-02-29T12:00:00.123Z"),
      [1],
    ]);
  });

  test("Python's dates and datetimes return to it exactly in YAML", async () => {
    const values = `[
      date(2024, 2, 29),
      datetime(2024, 2, 29, 12, 0, 0, 123456),
      datetime(2024, 2, 29, 12, tzinfo=timezone(timedelta(hours=1))),
    ]`;
    const imports = "\n    import yaml\n    from datetime import date, datetime, timedelta, timezone";
    const text = await python(`${imports}\n    return yaml.safe_dump(${values})`);
    const arrived = registry.decode(
      { body: Buffer.from(text), contentType: "application/x-yaml" },
      { accept: ["yaml"] },
    );
    expect(arrived).toStrictEqual([
      new CalendarDate("2024-02-29"),
      new Date("2024-02-29T12:00:00.123Z"),
      new Date("2024-02-29T11:00:00Z"),
    ]);
    const { body } = registry.encode(arrived, { serializer: "yaml", portable: true });
    const [returned, original] = await python(
      `${imports}\n    return repr(yaml.safe_load(given)), repr(${values})`,
      String(body),
    );
    expect(returned).toBe(original);
  });

  test("lzma is read in a program run by tsx, whose module loading differs from the test runner's", async () => {
    const hex = await python("\n    import lzma\n    return lzma.compress(b'abc').hex()");
    const program = `
      import { SerializerRegistry } from "./serializers/index.ts";
      console.log(String(await new SerializerRegistry().decompress(Buffer.from("${hex}", "hex"), "application/x-lzma")));`;
    await using child = new Child([process.execPath, "--import", "tsx", "--input-type=module", "-e", program]);
    expect((await child.output()).trim()).toBe("abc");
  });

  test.each(["gzip", "brotli", "lzma", ...(zlib.zstdCompress ? ["zstd"] : [])])(
    "what kombu compresses with %s is read",
    async (name) => {
      const ours = name === "lzma" ? null : registry.compress(Buffer.from("from node"), name);
      const [read, body, header] = await python(
        `
    from kombu.compression import compress, decompress
    body, header = compress(b"from python", given["name"])
    return given["body"] and decompress(bytes.fromhex(given["body"]), given["header"]).decode(), body.hex(), header`,
        { name, body: ours?.body.toString("hex") ?? null, header: ours?.header },
      );
      expect(read).toBe(ours && "from node");
      expect(String(await registry.decompress(Buffer.from(body, "hex"), header))).toBe("from python");
    },
  );
});
