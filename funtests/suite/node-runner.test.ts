import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { ROOT } from "../harness/index.ts";

const PROGRAM = `
import { describe, test } from "node:test";
import { conformanceSuite } from "./funtests/suite/index.ts";
describe("memory", { concurrency: true }, () =>
  conformanceSuite({ describe, test }, "memory", () => ({ url: "memory://" })),
);`;

test("the suite passes under node:test, and leaves the process free to exit", async () => {
  const flags = ["--import=tsx", "--test-reporter=tap", "--input-type=module", "--eval", PROGRAM];
  const { stdout } = await promisify(execFile)(process.execPath, flags, { cwd: ROOT, timeout: 100_000 });
  expect(stdout).toMatch(/^# pass [1-9]\d+\n# fail 0$/m);
});
