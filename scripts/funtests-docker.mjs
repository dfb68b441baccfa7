// Runs the conformance suite against the brokers of funtests/compose.yaml, and removes them whatever happens.
import { spawnSync } from "node:child_process";

function run(program, ...args) {
  const { status, error } = spawnSync(program, args, { stdio: "inherit" });
  if (error) console.error(`Could not run ${program}: ${error.message}`);
  return status ?? 1;
}

const compose = (...args) =>
  run("docker", "compose", "--project-name", "mekabu", "--file", "funtests/compose.yaml", ...args);

// Ctrl-C ends the child, and this process goes on to tear down.
process.on("SIGINT", () => {});
process.exitCode =
  compose("up", "--wait") ||
  run(process.execPath, "--env-file=funtests/compose.env", "node_modules/vitest/vitest.mjs", "run", "funtests/suite");
compose("down", "--volumes");
