import { invalid } from "../base/options.ts";
import type { Format } from "./format.ts";

export const raw: Format = {
  name: "raw",
  contentTypes: ["application/data", "application/octet-stream"],
  encode(value, { root }) {
    // A copy, since the sender may reuse its buffer before the message has left.
    if (value instanceof Uint8Array || typeof value === "string") return Buffer.from(value as Uint8Array);
    throw invalid(`With the raw serializer, ${root}`, value, "bytes or a string");
  },
  decode: (body) => body,
};
