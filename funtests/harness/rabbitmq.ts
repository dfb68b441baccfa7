import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { Child } from "./child.ts";
import { findProgram } from "./needs.ts";
import { freePort, isListening } from "./ports.ts";
import { Server } from "./server.ts";

/** It shares nothing with any other node on the machine: not its port mapper, its cookie or its settings. */
export class RabbitServer extends Server {
  readonly url = `amqp://guest:guest@127.0.0.1:${this.port}//`;
  readonly #env: Record<string, string>;
  readonly #mapper: Child;

  constructor(
    port: number,
    mapper: { child: Child; port: number },
    distributionPort: number,
    config: readonly string[],
  ) {
    super(port);
    const file = (name: string, content: string): string => {
      writeFileSync(join(this.folder, name), content);
      return join(this.folder, name);
    };
    const base = [`listeners.tcp.default = 127.0.0.1:${port}`, "log.console = true", "log.file = false"];
    this.#mapper = mapper.child;
    this.#env = {
      HOME: this.folder,
      ERL_EPMD_PORT: String(mapper.port),
      ERL_EPMD_ADDRESS: "127.0.0.1",
      ERL_CRASH_DUMP_SECONDS: "0",
      RABBITMQ_NODENAME: `mekabu${port}@localhost`,
      RABBITMQ_DIST_PORT: String(distributionPort),
      RABBITMQ_MNESIA_BASE: this.data,
      RABBITMQ_LOG_BASE: this.folder,
      RABBITMQ_CONFIG_FILE: file("rabbitmq.conf", [...base, ...config, ""].join("\n")),
      RABBITMQ_CONF_ENV_FILE: file("rabbitmq-env.conf", ""),
      RABBITMQ_ENABLED_PLUGINS_FILE: file("enabled_plugins", "[rabbitmq_auth_mechanism_ssl]."),
      RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS: [
        "+sbwt none +sbwtdcpu none +sbwtdio none -kernel inet_dist_use_interface {127,0,0,1}",
        // A delayed message that fell due while the broker was down waits for this, which is three minutes by default.
        "-rabbit dead_letter_worker_publisher_confirm_timeout 3000",
      ].join(" "),
      RABBITMQ_CTL_ERL_ARGS: "-kernel inet_dist_use_interface {127,0,0,1}",
      // Makes the start script become the broker, so that signals reach it.
      RUNNING_UNDER_SYSTEMD: "true",
    };
  }

  /** Runs rabbitmqctl. */
  control(...words: string[]): Promise<string> {
    return new Child([findProgram("rabbitmqctl") as string, "--quiet", ...words], this.#env).output();
  }

  override async [Symbol.asyncDispose](): Promise<void> {
    await super[Symbol.asyncDispose]();
    await this.#mapper.kill();
  }

  protected launch(): Child {
    return new Child([findProgram("rabbitmq-server") as string], this.#env);
  }

  protected isReady(child: Child): boolean {
    return child.stdout.includes("Server startup complete");
  }
}

/** `config` holds lines of rabbitmq.conf. */
export async function startRabbit(...config: string[]): Promise<RabbitServer> {
  const port = await freePort();
  const child = new Child([findProgram("epmd") ?? "epmd", "-address", "127.0.0.1", "-port", String(port)]);
  await child.reaches(() => isListening(port));
  return new RabbitServer(await freePort(), { child, port }, await freePort(), config).start();
}
