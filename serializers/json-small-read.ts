import { attempt, isDigit } from "./json-parse.ts";

/** Past this many bytes, JSON.parse has made up for the cost of calling it. */
const SMALL = 128;
/** So many are joined sooner than Node would decode them. */
const FEW_LETTERS = 8;
const EXACT_DIGITS = 15;

// No other code runs during a reading, so one place serves all of them.
let at = 0;

/** Keys that were read lately, by a hash of their bytes. V8 is slow to use a new string as a key. */
const keys = new Array<string>(256).fill("");

/**
 * What JSON.parse gives for a short UTF-8 body, without making its text first. It gives up, with undefined, on all that
 * needs a closer look: a mistake, a tag, a long number, an exponent, or nesting past `depth`.
 */
export function readSmallJson(bytes: Buffer, depth: number): unknown {
  if (bytes.length > SMALL) return undefined;
  at = 0;
  const value = read(bytes, depth);
  return at === bytes.length ? value : undefined;
}

function read(bytes: Buffer, depth: number): unknown {
  switch (bytes[at++]) {
    case 0x22 /* " */:
      return string(bytes);
    case 0x5b /* [ */:
      return depth > 0 ? list(bytes, depth - 1) : undefined;
    case 0x7b /* { */:
      return depth > 0 ? fields(bytes, depth - 1) : undefined;
    case 0x6e /* n */:
      return spells(bytes, "ull") ? null : undefined;
    case 0x74 /* t */:
      return spells(bytes, "rue") ? true : undefined;
    case 0x66 /* f */:
      return spells(bytes, "alse") ? false : undefined;
    default:
      at--;
      return number(bytes);
  }
}

function list(bytes: Buffer, depth: number): unknown[] | undefined {
  const items: unknown[] = [];
  if (takes(bytes, 0x5d /* ] */)) return items;
  do {
    const item = read(bytes, depth);
    if (item === undefined) return undefined;
    items.push(item);
  } while (separated(bytes, 0x2c /* , */));
  return takes(bytes, 0x5d) ? items : undefined;
}

function fields(bytes: Buffer, depth: number): object | undefined {
  const object: Record<string, unknown> = {};
  if (takes(bytes, 0x7d /* } */)) return object;
  do {
    const name = takes(bytes, 0x22 /* " */) ? key(bytes) : undefined;
    if (name === undefined || !separated(bytes, 0x3a /* : */)) return undefined;
    const item = read(bytes, depth);
    if (item === undefined) return undefined;
    object[name] = item;
  } while (separated(bytes, 0x2c /* , */));
  return takes(bytes, 0x7d) ? object : undefined;
}

function key(bytes: Buffer): string | undefined {
  const start = at;
  const slot = (31 * (31 * (bytes[at] ?? 0) + (bytes[at + 2] ?? 0)) + (bytes[at + 4] ?? 0)) & 0xff;
  const known = keys[slot] as string;
  if (spells(bytes, known) && takes(bytes, 0x22 /* " */)) return known;
  at = start;
  const name = string(bytes);
  // Assigning to an inherited name, such as __proto__, might not make a field.
  if (name === undefined || name === "__type__" || name in Object.prototype) return undefined;
  if (name.length === at - start - 1) keys[slot] = name;
  return name;
}

function string(bytes: Buffer): string | undefined {
  const start = at;
  let end = at;
  let escaped = false;
  let bits = 0;
  for (const { length } = bytes; end < length; end++) {
    const code = bytes[end] as number;
    if (code === 0x22 /* " */) break;
    if (code < 0x20) return undefined;
    bits |= code;
    if (code !== 0x5c /* \ */) continue;
    escaped = true;
    end++;
  }
  at = end;
  if (!takes(bytes, 0x22)) return undefined;
  if (!escaped && bits < 0x80 && end - start <= FEW_LETTERS) return ascii(bytes, start, end);
  const text = bytes.toString(undefined, start, end);
  if (bits >= 0x80 && text.includes("\ufffd")) return undefined;
  return escaped ? (attempt(`"${text}"`) as string | undefined) : text;
}

function ascii(bytes: Buffer, start: number, end: number): string {
  let text = "";
  for (let i = start; i < end; i++) text += String.fromCharCode(bytes[i] as number);
  return text;
}

/** Both parts of the division are exact, so it rounds as parsing would. */
function number(bytes: Buffer): number | undefined {
  const sign = takes(bytes, 0x2d /* - */) ? -1 : 1;
  const start = at;
  let value = takes(bytes, 0x30 /* 0 */) ? 0 : digits(bytes, 0);
  if (at === start) return undefined;
  let scale = 1;
  if (takes(bytes, 0x2e /* . */)) {
    const point = at;
    value = digits(bytes, value);
    for (let i = point; i < at; i++) scale *= 10;
    if (scale === 1) return undefined;
  }
  return at - start <= EXACT_DIGITS ? (sign * value) / scale : undefined;
}

function digits(bytes: Buffer, before: number): number {
  let value = before;
  for (; isDigit(bytes[at] ?? 0); at++) value = 10 * value + ((bytes[at] as number) - 0x30);
  return value;
}

function takes(bytes: Buffer, code: number): boolean {
  if (bytes[at] !== code) return false;
  at++;
  return true;
}

/** Python puts a space after it. */
function separated(bytes: Buffer, code: number): boolean {
  if (!takes(bytes, code)) return false;
  takes(bytes, 0x20);
  return true;
}

function spells(bytes: Buffer, word: string): boolean {
  const start = at;
  for (let i = 0; i < word.length; i++) if (bytes[start + i] !== word.charCodeAt(i)) return false;
  at = start + word.length;
  return true;
}
