/** Bodies are written one after another into slabs of this size, which Node takes from its own pool. */
const CAPACITY = 4000;
/** The bytes that a tree can count on. */
const ROOM = 256;
/** Within `for…in`, V8 answers this without a call, and Object.hasOwn with one. */
const hasOwn = Object.prototype.hasOwnProperty;

const ESCAPES = Array.from({ length: 0x5d }, (_, code) => JSON.stringify(String.fromCharCode(code)).slice(1, -1));

/** The slab is taken while it is written to, since a getter in the tree may serialize something too. */
let spare: Buffer | undefined;
let used = 0;

/** The size, by the packer's estimate, up to which a tree is worth trying. */
export const SMALL = 200;

/**
 * The bytes of JSON.stringify for a packed tree, if they are few and its text has no lone surrogate. Most arguments
 * and results are such, and for them the calls into V8 would cost more than the writing does.
 */
export function writeSmallJson(tree: unknown): Buffer | undefined {
  const kept = used <= CAPACITY - ROOM ? spare : undefined;
  const slab = kept ?? Buffer.allocUnsafe(CAPACITY);
  const start = kept ? used : 0;
  spare = undefined;
  const end = write(slab, start, tree);
  spare = slab;
  used = end < CAPACITY ? end : start;
  return end < CAPACITY ? slab.subarray(start, end) : undefined;
}

// Each of these returns the place after what it wrote, or CAPACITY to give up.

function write(bytes: Buffer, at: number, value: unknown): number {
  if (typeof value === "string") return quoted(bytes, at, value);
  if (value === null) return utf8(bytes, at, "null");
  if (typeof value !== "object") return utf8(bytes, at, `${value}`);
  return Array.isArray(value) ? list(bytes, at, value) : fields(bytes, at, value as Record<string, unknown>);
}

function list(bytes: Buffer, start: number, items: readonly unknown[]): number {
  let at = put(bytes, start, 0x5b /* [ */);
  for (let i = 0; i < items.length && at < CAPACITY; i++) {
    if (i > 0) at = put(bytes, at, 0x2c /* , */);
    at = write(bytes, at, items[i]);
  }
  return put(bytes, at, 0x5d /* ] */);
}

function fields(bytes: Buffer, start: number, object: Record<string, unknown>): number {
  let at = put(bytes, start, 0x7b /* { */);
  for (const key in object) {
    if (at >= CAPACITY) break;
    if (!hasOwn.call(object, key)) continue;
    if (at > start + 1) at = put(bytes, at, 0x2c /* , */);
    at = write(bytes, put(bytes, quoted(bytes, at, key), 0x3a /* : */), object[key]);
  }
  return put(bytes, at, 0x7d /* } */);
}

function quoted(bytes: Buffer, at: number, text: string): number {
  return put(bytes, utf8(bytes, put(bytes, at, 0x22 /* " */), text), 0x22);
}

function utf8(bytes: Buffer, start: number, text: string): number {
  let at = start;
  for (let i = 0; i < text.length && at < CAPACITY; i++) {
    const code = text.charCodeAt(i);
    if (code < 0x20 || code === 0x22 /* " */ || code === 0x5c /* \ */) at = escaped(bytes, at, code);
    else if (code < 0x80) bytes[at++] = code;
    else {
      const point = text.codePointAt(i) as number;
      if (point > 0xffff) i++;
      at = wide(bytes, at, point);
    }
  }
  return at;
}

function escaped(bytes: Buffer, start: number, code: number): number {
  const sequence = ESCAPES[code] as string;
  let at = start;
  for (let i = 0; i < sequence.length; i++) at = put(bytes, at, sequence.charCodeAt(i));
  return at;
}

function wide(bytes: Buffer, start: number, point: number): number {
  if (point >= 0xd800 && point <= 0xdfff) return CAPACITY;
  const more = point < 0x800 ? 1 : point < 0x10000 ? 2 : 3;
  let at = put(bytes, start, (0xff80 >> more) | (point >> (6 * more)));
  for (let shift = 6 * (more - 1); shift >= 0; shift -= 6) at = put(bytes, at, 0x80 | ((point >> shift) & 0x3f));
  return at;
}

function put(bytes: Buffer, at: number, code: number): number {
  if (at >= CAPACITY) return CAPACITY;
  bytes[at] = code;
  return at + 1;
}
