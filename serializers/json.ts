import type { Format, Reading } from "./format.ts";
import { overLimit } from "./limits.ts";
import { isOrdinary, Packer } from "./pack.ts";
import { revive } from "./revive.ts";
import { readText } from "./text.ts";
import { OWN } from "./types.ts";

export const json: Format = {
  name: "json",
  contentTypes: ["application/json", "text/json"],
  encode(value, writing) {
    const packer = new Packer(writing, false);
    const tree = packer.pack(value);
    return packer.inexact ? stringifyExactly(tree) : JSON.stringify(tree);
  },
  decode(body, reading) {
    const text = readText(body, reading.charset);
    let tree: unknown;
    try {
      tree = JSON.parse(text);
    } catch (error) {
      if (!/NaN|Infinity/.test(text)) throw error;
      return revive(parseExactly(text), reading);
    }
    const found = survey(tree, reading.limits.maxDepth, reading);
    return found === PLAIN ? tree : revive(found & ROUNDED ? parseExactly(text) : tree, reading);
  },
};

const [PLAIN, TAGGED, ROUNDED] = [0, 1, 2];

/** One quick look at what JSON.parse gave: is there a tag, or a number that it may have rounded? */
function survey(value: unknown, depthLeft: number, reading: Reading): number {
  if (typeof value === "number") return Math.abs(value) > Number.MAX_SAFE_INTEGER ? ROUNDED : PLAIN;
  if (typeof value !== "object" || value === null) return PLAIN;
  if (depthLeft === 0) throw overLimit("maxDepth", reading.limits);
  let found = PLAIN;
  if (Array.isArray(value)) {
    for (let i = 0; i < value.length; i++) found |= survey(value[i], depthLeft - 1, reading);
    return found;
  }
  for (const key in value) {
    const item = (value as Record<string, unknown>)[key];
    if (key === "__type__") found |= TAGGED;
    if (typeof item !== "string" && item !== null) found |= survey(item, depthLeft - 1, reading);
  }
  return found;
}

/** A string, even one that never ends, so that the scan stays linear; or a number as Python writes them. */
const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"?|NaN|-?Infinity|-?\d+(\.\d+)?([eE][+-]?\d+)?/gs;

/** Python writes integers of any size, and bare NaN and Infinity. They become tags before the parser sees them. */
function parseExactly(text: string): unknown {
  const tagged = text.replace(TOKEN, (token, fraction?: string, exponent?: string) => {
    if (token.startsWith('"') || fraction || exponent || Number.isSafeInteger(Number(token))) return token;
    return `{"__type__":"${OWN}${/\d/.test(token) ? "bigint" : "number"}","__value__":"${token}"}`;
  });
  return JSON.parse(tagged);
}

/** Writes numbers as Python does. A large float gets an exponent, or it would be read as an exact integer. */
function stringifyExactly(value: unknown): string {
  if (typeof value === "bigint") return String(value);
  if (typeof value === "number" && !isOrdinary(value)) return value === 0 ? "-0.0" : value.toExponential();
  if (typeof value !== "object" || value === null) return JSON.stringify(value);
  if (Array.isArray(value)) return `[${value.map(stringifyExactly)}]`;
  return `{${Object.entries(value).map(([key, item]) => `${JSON.stringify(key)}:${stringifyExactly(item)}`)}}`;
}
