import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { SQSClient } from "@aws-sdk/client-sqs";
import { Child } from "./child.ts";
import { freePort, isListening } from "./ports.ts";
import { type Address, Server } from "./server.ts";

/** Dummy keys, so that the SDK looks for no real ones. */
export function sqsAddress(endpoint: string): Address {
  return { url: "sqs://test:test@", transportOptions: { endpoint, region: "us-east-1", waitTime: "1s" } };
}

const EMULATOR = fileURLToPath(new URL("sqs-emulator.mjs", import.meta.url));

export class SqsServer extends Server {
  readonly #address = sqsAddress(`http://127.0.0.1:${this.port}`);
  readonly url = this.#address.url;
  override readonly transportOptions = this.#address.transportOptions;

  /** SQS has quotas where other brokers have memory. Until the function is called, every request is over one. */
  exceedLimits(): () => void {
    const flag = join(this.data, "over-limits");
    writeFileSync(flag, "");
    return () => rmSync(flag);
  }

  protected launch(): Child {
    return new Child([process.execPath, EMULATOR, String(this.port), this.data]);
  }

  protected isReady(): Promise<boolean> {
    return isListening(this.port);
  }
}

export async function startSqs(): Promise<SqsServer> {
  return new SqsServer(await freePort()).start();
}

/** The SDK's own client, with dummy keys. */
export function sqsClient({ transportOptions: { endpoint } }: Address): SQSClient {
  const credentials = { accessKeyId: "test", secretAccessKey: "test" };
  return new SQSClient({ endpoint: String(endpoint), region: "us-east-1", credentials });
}
