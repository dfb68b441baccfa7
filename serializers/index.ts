export type { Compression } from "./compression.ts";
export type { Serializer } from "./format.ts";
export type { SerializerLimits } from "./limits.ts";
export { CalendarDate, Decimal, TimeOfDay, Uuid } from "./python.ts";
export { type Content, type EncodeOptions, SerializerRegistry } from "./registry.ts";
export type { TypeDefinition } from "./types.ts";
