import { once } from "node:events";
import { connect, createServer } from "node:net";

// A broker must get its port back after a restart. So ports come from below the range that the kernel hands out by
// itself, and each of Vitest's workers has a block of its own.
const BLOCK = 500;
const base = 12_000 + (Number(process.env.VITEST_POOL_ID ?? 0) % 36) * BLOCK;
let offset = process.pid % BLOCK;

export async function freePort(): Promise<number> {
  for (let tries = 0; tries < BLOCK; tries++) {
    const port = base + (offset++ % BLOCK);
    const server = createServer().listen(port, "127.0.0.1");
    if (await succeeds(once(server, "listening"))) {
      await once(server.close(), "close");
      return port;
    }
  }
  throw new Error(`No free port from ${base} to ${base + BLOCK}`);
}

export async function isListening(port: number): Promise<boolean> {
  const socket = connect(port, "127.0.0.1");
  return succeeds(once(socket, "connect")).finally(() => socket.destroy());
}

function succeeds(attempt: Promise<unknown>): Promise<boolean> {
  return attempt.then(
    () => true,
    () => false,
  );
}
