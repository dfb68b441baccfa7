import { type ErrorCode, MekabuError, messageOf } from "../../base/errors.ts";
import { connectionFailed } from "../failures.ts";
import type { BrokerUrl } from "../url.ts";

const REFUSALS: readonly [reply: RegExp, code: ErrorCode, advice: string][] = [
  [/^NOT_FOUND/, "NOT_FOUND", "Declare it first."],
  [/^RESOURCE_LOCKED/, "QUEUE_LOCKED", ""],
  [/^ACCESS_REFUSED/, "ACCESS_REFUSED", "Check the user, the password and the user's permissions."],
  [/^PRECONDITION_FAILED - inequivalent/, "DECLARATION_MISMATCH", "Declare it as it is, or delete it first."],
  [/^PRECONDITION_FAILED - message size/, "MESSAGE_TOO_LARGE", "Send less, or raise the broker's max_message_size."],
  [/^PRECONDITION_FAILED.* in use$/s, "IN_USE", ""],
  [/^PRECONDITION_FAILED.* not empty$/s, "NOT_EMPTY", ""],
  [/transient_nonexcl_queues/, "UNSUPPORTED", "Make the queue durable or exclusive."],
  [/^NOT_IMPLEMENTED/, "UNSUPPORTED", ""],
  [/^(PRECONDITION_FAILED|NOT_ALLOWED|COMMAND_INVALID)/, "BROKER_ERROR", ""],
];

/** A refusal by the broker keeps its reason. Anything else means that the link has gone. */
export function translate(url: BrokerUrl, cause: unknown): MekabuError {
  if (cause instanceof MekabuError) return cause;
  const text = messageOf(cause);
  // amqplib drops the reason when the broker refuses the virtual host.
  const reply = text.startsWith("Expected ConnectionOpenOk")
    ? "ACCESS_REFUSED - the virtual host does not exist, or this user may not use it"
    : /with message "(.*)"$/s.exec(text)?.[1];
  const refusal = REFUSALS.find(([pattern]) => reply !== undefined && pattern.test(reply));
  if (refusal) {
    const shown = reply?.replace(/\.$/, "").replace(/\p{Cc}/gu, encodeURIComponent);
    return new MekabuError(refusal[1], `RabbitMQ at ${url.display} answered: ${shown}. ${refusal[2]}`.trim(), {
      cause,
    });
  }
  if (text.startsWith("No channels left")) {
    return new MekabuError("BROKER_BUSY", `All channels that ${url.display} allows are in use.`, { cause });
  }
  if (cause instanceof TypeError || cause instanceof RangeError) {
    return new MekabuError("ENCODE_FAILED", `AMQP cannot carry this: ${text}`, { cause });
  }
  return connectionFailed(url, cause);
}
