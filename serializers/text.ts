import { isUtf8 } from "node:buffer";
import { quote } from "../base/errors.ts";
import { invalid } from "../base/options.ts";
import type { Format } from "./format.ts";

/** A byte-order mark decides, then the named character set, then UTF-8. Bytes that do not fit are an error. */
export function readText(body: Buffer, charset = "utf-8"): string {
  if (body[0] === 0xef && body[1] === 0xbb && body[2] === 0xbf) return readUtf8(body.subarray(3));
  if (charset === "utf-8" && body[0] !== 0xff && body[0] !== 0xfe) return readUtf8(body);
  const name = charset.toLowerCase().replace(/[-_\s]/g, "");
  // Python's names for it. To TextDecoder they mean Windows-1252.
  if (/^(latin1|iso88591|l1)$/.test(name)) return body.toString("latin1");
  // Its byte-order mark begins as that of UTF-16 does.
  if (name.startsWith("utf32")) throw new Error("UTF-32 is not supported. Send UTF-8");
  const mark = body.subarray(0, 2).toString("hex");
  if (mark === "feff" || name === "utf16be") return new TextDecoder("utf-16be", { fatal: true }).decode(body);
  if (mark === "fffe" || /^utf16(le)?$/.test(name)) return new TextDecoder("utf-16le", { fatal: true }).decode(body);
  if (/^(utf8(sig)?|(us)?ascii|binary|identity|[78]bit|ascii8bit|)$/.test(name)) return readUtf8(body);
  try {
    return new TextDecoder(charset, { fatal: true }).decode(body);
  } catch (cause) {
    throw new Error(`it is not text in ${quote(charset)}, or that is no character set`, { cause });
  }
}

function readUtf8(body: Buffer): string {
  const decoded = body.toString();
  // Bad bytes become U+FFFD, and looking for that is quicker than checking the bytes.
  if (decoded.includes("\ufffd") && !isUtf8(body)) throw new Error("it is not UTF-8, and names no other character set");
  return decoded;
}

export const text: Format = {
  name: "text",
  contentTypes: ["text/plain"],
  encode(value, { root }) {
    if (typeof value !== "string") throw invalid(`With the text serializer, ${root}`, value, "a string");
    // A reader drops one byte-order mark.
    return value.startsWith("\ufeff") ? `\ufeff${value}` : value;
  },
  decode: (body, { charset }) => readText(body, charset),
};
