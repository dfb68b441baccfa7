import type { BindingSpec, ExchangeType } from "../entities.ts";
import { topicWords } from "../virtual/routing.ts";
import { SEPARATOR } from "./keys.ts";

/** A member of kombu's set: key, pattern and queue. */
export function writeMember({ routingKey, destination }: BindingSpec, type: ExchangeType): string {
  return [routingKey, type === "topic" ? topicRegex(routingKey) : "", destination].join(SEPARATOR);
}

export function readMember(source: string, member: string): { binding: BindingSpec; topic: boolean } {
  const [routingKey = "", pattern, destination = ""] = member.split(SEPARATOR);
  return {
    binding: { kind: "binding", source, target: "queue", destination, routingKey, arguments: {} },
    topic: Boolean(pattern),
  };
}

/** A Python sender routes by this expression alone. Unlike the one kombu would write, it follows AMQP's rules. */
function topicRegex(pattern: string): string {
  const words = topicWords(pattern).filter((word, i, all) => word !== "#" || all[i - 1] !== "#");
  if (words.join() === "#") return "^.*$";
  const parts = words.map((word, i) => {
    if (word === "#") return i === 0 ? "(?:.*\\.)?" : "(?:\\..*)?";
    const dot = i === 0 || (i === 1 && words[0] === "#") ? "" : "\\.";
    return dot + (word === "*" ? "[^.]*" : word.replace(/[\\^$*+?()[\]{}|]/g, "\\$&"));
  });
  // The empty key has no words, so it does not match `*`.
  return words.length === 0 ? "^$" : `^(?=.)${parts.join("")}$`;
}
