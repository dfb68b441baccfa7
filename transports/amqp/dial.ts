import { type ChannelModel, connect, credentials, type SocketOptions } from "amqplib";
import { toMillis } from "../../base/duration.ts";
import { checkInteger, checkOneOf } from "../../base/options.ts";
import type { SessionContext } from "../contract.ts";
import { connectionFailed } from "../failures.ts";
import { translate } from "./errors.ts";
import type { AmqpTransportOptions } from "./options.ts";

/** Opens one connection, which reports its own end as the end of the session. */
export async function dial(context: SessionContext, role: string): Promise<ChannelModel> {
  const { url, signal, report } = context;
  const { tls, mechanism, connectionName = "mekabu", ...options }: AmqpTransportOptions = context.options;
  checkOneOf("mechanism", mechanism, ["plain", "external"]);
  const heartbeat =
    toMillis(options.heartbeat, "heartbeat") ?? Number(url.query.heartbeat ?? context.timeout / 1000) * 1000;
  const seconds = Math.min(Math.ceil(heartbeat / 1000), 65_535);
  checkInteger("heartbeat", seconds, 0);
  const socket = {
    ...tls,
    signal,
    noDelay: true,
    credentials: mechanism === "external" ? credentials.external() : undefined,
    clientProperties: { product: "Mekabu", connection_name: `${connectionName} (${role})` },
  } as SocketOptions;
  try {
    const connection = await connect(
      {
        protocol: tls || url.scheme === "amqps" ? "amqps" : "amqp",
        hostname: url.host || "localhost",
        port: url.port,
        username: url.username ?? "guest",
        password: url.password ?? "guest",
        // amqplib decodes it once more.
        vhost: encodeURIComponent(url.path || "/"),
        heartbeat: seconds,
      },
      socket,
    );
    const lost = (cause = new Error("the broker closed it")): void => {
      const tell = (): void => report({ type: "lost", error: connectionFailed(url, cause) });
      // A call that was refused must fail first, or it would be tried again, and close each new connection too.
      if (translate(url, cause).retryable) tell();
      else setImmediate(tell);
    };
    return connection.on("error", lost).on("close", lost);
  } catch (error) {
    throw translate(url, error);
  }
}

/** How many channels publishing, or consuming, may keep open: half of what the broker allows, to leave room for the rest. */
export function channelBudget({ connection }: ChannelModel): number {
  const { channelMax } = connection as { channelMax?: number };
  return Math.ceil(Math.min(channelMax || Infinity, 1024) / 2);
}
