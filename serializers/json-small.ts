const CAPACITY = 256;
/** Within `for…in`, V8 answers this without a call, and Object.hasOwn with one. */
const hasOwn = Object.prototype.hasOwnProperty;

/** Taken while it is written to, since a getter in the tree may serialize something too. */
let spare: Buffer | undefined;

/** The size, by the packer's estimate, up to which a tree is worth trying. */
export const SMALL = 200;

/**
 * The bytes of JSON.stringify for a packed tree, if they are few and its text has no escapes or surrogates. Most arguments
 * and results are such, and for them the calls into V8 would cost more than the writing does.
 */
export function writeSmallJson(tree: unknown): Buffer | undefined {
  const draft = spare ?? Buffer.alloc(CAPACITY);
  spare = undefined;
  const end = write(draft, 0, tree);
  spare = draft;
  if (end >= CAPACITY) return undefined;
  const body = Buffer.allocUnsafe(end);
  for (let i = 0; i < end; i++) body[i] = draft[i] as number;
  return body;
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
    if (code < 0x20 || code === 0x22 /* " */ || code === 0x5c /* \ */ || code >= 0xd800) return CAPACITY;
    if (code < 0x80) bytes[at++] = code;
    else at = wide(bytes, at, code);
  }
  return at;
}

function wide(bytes: Buffer, start: number, code: number): number {
  const at =
    code < 0x800
      ? put(bytes, start, 0xc0 | (code >> 6))
      : put(bytes, put(bytes, start, 0xe0 | (code >> 12)), 0x80 | ((code >> 6) & 0x3f));
  return put(bytes, at, 0x80 | (code & 0x3f));
}

function put(bytes: Buffer, at: number, code: number): number {
  if (at >= CAPACITY) return CAPACITY;
  bytes[at] = code;
  return at + 1;
}
