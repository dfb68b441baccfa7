import { parseInteger } from "./limits.ts";
import { CalendarDate, Decimal, parseTimestamp, TimeOfDay, Uuid } from "./python.ts";
import { isTag, OWN, TYPED_ARRAYS, type Types } from "./types.ts";

type Fields = Record<string, unknown>;

/** Replaces each tag in a freshly parsed tree with its value, in place. The caller has checked the tree's depth. */
export function revive(value: unknown, types: Types): unknown {
  if (typeof value !== "object" || value === null || value instanceof Uint8Array) return value;
  if (Array.isArray(value)) {
    for (let i = 0; i < value.length; i++) if (typeof value[i] === "object") value[i] = revive(value[i], types);
    return value;
  }
  if (isTag(value)) return untag(value.__type__, revive(value.__value__, types), types);
  const fields = value as Fields;
  for (const key in fields) if (typeof fields[key] === "object") fields[key] = revive(fields[key], types);
  return fields;
}

const TAGS = new Map<string, (content: unknown, types: Types) => unknown>(
  Object.entries({
    datetime: (content: unknown) => parseTimestamp(text(content)) ?? damaged(),
    date: (content: unknown) => new CalendarDate(text(content)),
    time: (content: unknown) => new TimeOfDay(text(content)),
    decimal: (content: unknown) => new Decimal(text(content)),
    uuid: (content: unknown) => new Uuid(text(Object(content).hex)),
    bytes: (content: unknown) => Buffer.from(text(content)),
    base64: (content: unknown) =>
      /[^\w+/=\n-]/.test(text(content)) ? damaged() : Buffer.from(text(content), "base64"),
    [`${OWN}undefined`]: () => undefined,
    [`${OWN}number`]: (content: unknown) => Number(text(content)),
    [`${OWN}bigint`]: (content: unknown) => parseInteger(text(content)),
    [`${OWN}Date`]: (content: unknown) => new Date(Number(text(content))),
    [`${OWN}URL`]: (content: unknown) => new URL(text(content)),
    [`${OWN}Set`]: (content: unknown) => new Set(list(content)),
    [`${OWN}Map`]: (content: unknown) => new Map(list(content).map(list) as [unknown, unknown][]),
    [`${OWN}RegExp`]: (content: unknown) => new RegExp(text(list(content)[0]), text(list(content)[1])),
    [`${OWN}ArrayBuffer`]: (content: unknown) => copyBytes(content).buffer,
    [`${OWN}object`]: (content: unknown) => Object.fromEntries(list(content).map(list)),
    [`${OWN}Error`]: reviveError,
  }),
);
for (const type of TYPED_ARRAYS) TAGS.set(OWN + type.name, (content) => new type(copyBytes(content).buffer));

function untag(name: unknown, content: unknown, types: Types): unknown {
  const read = TAGS.get(text(name));
  return read ? read(content, types) : types.construct(text(name), content);
}

/** No constructor of the class runs: its arguments are not known, and its fields are. */
function reviveError(content: unknown, types: Types): Error {
  const parts: Fields = Object(content);
  const type = list(parts.classes)
    .map((name) => types.errorClass(text(name)))
    .find(Boolean);
  const error = Reflect.construct(Error, [text(parts.message)], type ?? Error) as Error;
  const define = (key: string, value: unknown, enumerable: boolean): unknown =>
    Object.defineProperty(error, key, { value, enumerable, writable: true, configurable: true });
  if (error.name !== parts.name) define("name", text(parts.name), false);
  define("stack", parts.stack, false);
  for (const key of ["cause", "errors"]) if (key in parts) define(key, parts[key], false);
  for (const [key, value] of Object.entries(Object(parts.fields))) define(key, value, true);
  return error;
}

function damaged(): never {
  throw new Error("a type tag holds the wrong kind of value");
}

function text(content: unknown): string {
  return typeof content === "string" ? content : damaged();
}

function list(content: unknown): unknown[] {
  return Array.isArray(content) ? content : damaged();
}

function copyBytes(content: unknown): Uint8Array<ArrayBuffer> {
  return content instanceof Uint8Array ? new Uint8Array(content) : damaged();
}
