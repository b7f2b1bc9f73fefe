// Looking into JSON whose shape nobody has promised.

export type Fields = Record<string, unknown>;

export function isObject(value: unknown): value is Fields {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** The value if it is an object, else an empty one. */
export function fields(value: unknown): Fields {
  return isObject(value) ? value : {};
}

/** The value if it is a list, else an empty one. */
export function items(value: unknown): unknown[] {
  return Array.isArray(value) ? value : [];
}

/** Undefined for text that is not JSON, such as a body that was cut short. */
export function parsed(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

export function isEmpty(value: unknown): boolean {
  return value == null || value === "" || (typeof value === "object" && Object.keys(value).length === 0);
}

/** A provider's term in lower case. Undefined for anything else, which could be the app's own text. */
export function word(value: unknown): string | undefined {
  return typeof value === "string" && /^[\w-]{1,40}$/.test(value) ? value.toLowerCase() : undefined;
}
