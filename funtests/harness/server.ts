import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Child } from "./child.ts";

/** What `new Connection(url, { transportOptions })` needs. */
export interface Address {
  readonly url: string;
  readonly transportOptions: Readonly<Record<string, unknown>>;
}

/** A private broker on loopback, with a folder of its own. `await using` removes both. */
export abstract class Server implements Address, AsyncDisposable {
  abstract readonly url: string;
  readonly transportOptions: Address["transportOptions"] = {};
  readonly port: number;
  readonly folder = mkdtempSync(join(tmpdir(), "mekabu-"));
  /** What a restart with `wipe` deletes. */
  protected readonly data = join(this.folder, "data");
  protected readonly fatalSignal: NodeJS.Signals = "SIGKILL";
  #child: Child | undefined;

  constructor(port: number) {
    this.port = port;
  }

  async start(): Promise<this> {
    mkdirSync(this.data, { recursive: true });
    const child = this.launch();
    this.#child = child;
    await child.reaches(() => this.isReady(child));
    return this;
  }

  async stop(): Promise<void> {
    await this.#child?.kill("SIGTERM");
  }

  async kill(): Promise<void> {
    await this.#child?.kill(this.fatalSignal);
  }

  /** Kills it if it runs, and starts it on the same port. */
  async restart({ wipe = false } = {}): Promise<void> {
    await this.kill();
    if (wipe) rmSync(this.data, { recursive: true });
    await this.start();
  }

  freeze(): void {
    this.#child?.signal("SIGSTOP");
  }

  thaw(): void {
    this.#child?.signal("SIGCONT");
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.kill();
    rmSync(this.folder, { recursive: true, force: true });
  }

  protected get child(): Child | undefined {
    return this.#child;
  }

  protected abstract launch(): Child;
  protected abstract isReady(child: Child): boolean | Promise<boolean>;
}
