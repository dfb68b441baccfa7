import type { Message } from "@aws-sdk/client-sqs";
import type { Parcel } from "../contract.ts";
import { decodeEnvelope, encodeEnvelope, fromBase64 } from "../virtual/envelope.ts";

export const MAX_BYTES = 2 ** 20;
/** Kept free in every message, so that it still fits when it is sent again with a trail. */
export const TRAIL_BYTES = 128;
export const TRAIL = "mekabu-1";
export const MAX_DELAY_SECONDS = 900;

/** What a message that is sent again must remember. It travels in the attribute `TRAIL`, which kombu ignores. */
export interface Trail {
  readonly deliveries?: number;
  readonly abandoned?: boolean;
  /** Set when one hop is not enough for the delay. */
  readonly dueAt?: number;
}

export function writeBody(parcel: Parcel, base64: boolean): string {
  const envelope = encodeEnvelope(parcel);
  // JSON has escaped every other character that SQS refuses.
  return base64
    ? Buffer.from(envelope).toString("base64")
    : envelope.replace(/[\ufffe\uffff]/g, (c) => `\\u${c.charCodeAt(0).toString(16)}`);
}

/** A body that is no envelope, in either form, came from some other producer, and is delivered as bytes. */
export function readBody(queue: string, text: string): Parcel {
  const parcel = decodeEnvelope((text.startsWith("{") ? undefined : fromBase64(text)) ?? Buffer.from(text), queue);
  const foreign = parcel.malformed !== undefined || (text.startsWith("{") && !text.includes('"delivery_info"'));
  return foreign ? { exchange: "", routingKey: queue, body: Buffer.from(text), headers: {}, properties: {} } : parcel;
}

export function readTrail({ MessageAttributes }: Message): Trail {
  try {
    const { deliveries, abandoned, dueAt } = JSON.parse(MessageAttributes?.[TRAIL]?.StringValue ?? "{}");
    return { deliveries: Number(deliveries) || 0, abandoned: abandoned === true, dueAt: Number(dueAt) || undefined };
  } catch {
    return {};
  }
}
