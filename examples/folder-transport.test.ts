import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { conformanceSuite } from "mekabu/testing";
import { registerTransport } from "mekabu/transport";
import { afterAll, describe, test } from "vitest";
import { folderTransport } from "./folder-transport.ts";

const root = mkdtempSync(join(tmpdir(), "mekabu-"));
afterAll(() => rmSync(root, { recursive: true }));

registerTransport("folder", folderTransport);
conformanceSuite({ describe, test }, "folder", () => ({ url: `folder://${root}` }));
