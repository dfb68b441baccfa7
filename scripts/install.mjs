// Lets `npm start` and `npm test` work on a fresh clone: installs only when the lock file is newer than the last install.
import { spawnSync } from "node:child_process";
import { statSync } from "node:fs";

const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;

if (changedAt("node_modules/.package-lock.json") < changedAt("package-lock.json")) {
  const { status } = spawnSync("npm ci --include=dev", { shell: true, stdio: "inherit" });
  process.exit(status ?? 1);
}
