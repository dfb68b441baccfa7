import { randomInt } from "node:crypto";
import { once } from "node:events";
import { connect, createServer, type Server } from "node:net";

// A broker must get its port back after a restart, so ports come from below the range that the kernel hands out.
const FIRST = 12_000;
const PAIRS = 4000;
let turn = randomInt(PAIRS);

/**
 * A port that no other test, in this run or one beside it, is given while this process lives. Its odd neighbour is
 * held as a lock, which covers the time before a broker listens and while it is down.
 */
export async function freePort(): Promise<number> {
  for (let tries = 0; tries < PAIRS; tries++) {
    const port = FIRST + 2 * (turn++ % PAIRS);
    const lock = await occupy(port + 1);
    const probe = lock && (await occupy(port));
    if (probe) {
      await once(probe.close(), "close");
      return port;
    }
    lock?.close();
  }
  throw new Error(`No free port from ${FIRST} to ${FIRST + 2 * PAIRS}`);
}

async function occupy(port: number): Promise<Server | undefined> {
  const server = createServer((socket) => socket.destroy()).listen(port, "127.0.0.1");
  return (await succeeds(once(server, "listening"))) ? server.unref() : undefined;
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
