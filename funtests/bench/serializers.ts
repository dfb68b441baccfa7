// What the registry costs on plain data, against JSON.stringify plus JSON.parse.
import assert from "node:assert/strict";
import { SerializerRegistry } from "mekabu";

const ROUNDS = 15;
const registry = new SerializerRegistry();

const order = (n: number): unknown => ({
  id: n,
  customer: { name: `Customer ${n}`, email: `c${n}@example.com`, active: n % 2 === 0 },
  lines: [1, 2, 3].map((line) => ({ sku: `SKU-${n}-${line}`, count: line, price: n * 0.37 + line })),
  note: null,
});
const orders = (length: number): unknown[] => Array.from({ length }, (_, n) => order(n));

const call = (...args: unknown[]): unknown => [args, {}, { callbacks: null, errbacks: null, chain: null, chord: null }];

const SAMPLES = {
  "one field": { hello: "world" },
  "a task's body": call(2, 2),
  "one with an accent": call("Zoë"),
  "one with escapes and an emoji": call('Say "hi" 👍\n'),
  "one with an id and an address": call("123e4567-e89b-12d3-a456-426614174000", "ann@example.com"),
  "1 order": orders(1),
  "2 orders": orders(2),
  "4 orders": orders(4),
  "400 orders": orders(400),
  "2,000 orders": orders(2000),
  "20,000 orders": orders(20_000),
  "a line of text": { text: "word ".repeat(22) },
  "a page of Japanese": { text: "日本語の文。".repeat(200) },
};

const WAYS = {
  text: (value: unknown): unknown => JSON.parse(JSON.stringify(value)),
  bytes: (value: unknown): unknown => JSON.parse(Buffer.from(JSON.stringify(value)).toString()),
  registry: (value: unknown): unknown => registry.decode(registry.encode(value)),
};

const median = (values: number[]): number => values.toSorted((a, b) => a - b)[values.length >> 1] as number;

export function serializers(): void {
  const rows = Object.entries(SAMPLES).map(([sample, value]) => {
    assert.deepEqual(WAYS.registry(value), value);
    const size = Buffer.byteLength(JSON.stringify(value));
    const time = (way: (value: unknown) => unknown): number => {
      const start = performance.now();
      for (let done = 0; done < 4_000_000; done += size) way(value);
      return performance.now() - start;
    };
    const rounds = Array.from({ length: ROUNDS }, () => ({
      text: time(WAYS.text),
      bytes: time(WAYS.bytes),
      ours: time(WAYS.registry),
    }));
    const ratio = (base: "text" | "bytes"): string =>
      median(rounds.map((round) => round.ours / round[base])).toFixed(2);
    return { sample, bytes: size, "× stringify + parse": ratio("text"), "× the same through a Buffer": ratio("bytes") };
  });
  console.log("\nThe registry on plain data");
  console.table(rows);
}
