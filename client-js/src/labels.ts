// What the app has said about the calls that it is making.

import { createHash } from "node:crypto";
import type { Fields } from "./json.js";
import type { Log } from "./log.js";

type Id = string | number | bigint | null | undefined;

/** What is left out, null or undefined is inherited from the outer context. */
export interface Labels {
  tenant?: Id;
  userId?: Id;
  skillId?: Id;
  caseId?: Id;
  runId?: Id;
  phase?: Id;
  stepName?: Id;
  /** For the app's own retry loop: the calls that share it are attempts at one request. */
  requestId?: Id;
  /** Who sells the calls, where the host does not tell, as behind a gateway. */
  provider?: Id;
  /** Up to 10 labels of the app's own. They are merged with the outer context's. */
  tags?: Record<string, Id | boolean>;
  /** Names for pieces of the prompt, each with its text. The text is only measured. */
  parts?: Record<string, string>;
  /** Whether the app cut the prompt short. */
  truncated?: boolean;
}

export interface Scope {
  /** Under the names that a call has for them. */
  fields: Fields & { tags?: Record<string, string> };
  parts: Record<string, string>;
}

export const NO_SCOPE: Scope = { fields: {}, parts: {} };

const IDS = ["tenant", "userId", "skillId", "caseId", "runId", "phase", "stepName", "requestId", "provider"];
const MAX_NAME = 200;
const MAX_TAGS = 10;
const MAX_TAG_KEY = 50;

export function within(outer: Scope, labels: Labels, log: Log): Scope {
  const { tags, parts, truncated, ...ids } = labels;
  const fields = { ...outer.fields };
  for (const [name, value] of Object.entries(ids)) {
    if (!IDS.includes(name)) log.warn(`ignored the label ${name}. Use ${IDS.join(", ")}, or tags.`);
    else if (value != null) fields[name] = label(value);
  }
  if (truncated != null) fields.truncated = Boolean(truncated);
  if (tags) fields.tags = mergedTags(fields.tags, tags, log);
  return { fields, parts: { ...outer.parts, ...parts } };
}

/** Text that the server will take. One that is too long ends in a digest, so that two stay distinct. */
export function label(value: unknown): string {
  const text = String(value).toWellFormed().replaceAll("\0", "?");
  const characters = [...text];
  if (characters.length <= MAX_NAME) return text;
  const digest = createHash("sha256").update(text).digest("hex");
  return `${characters.slice(0, MAX_NAME - 17).join("")}~${digest.slice(0, 16)}`;
}

/** A tag that the server would reject is left out, so that the call is not rejected with it. */
function mergedTags(outer: Record<string, string> | undefined, inner: Fields, log: Log): Record<string, string> {
  const tags = new Map(Object.entries(outer ?? {}));
  for (const [key, value] of Object.entries(inner)) {
    const name = label(key).trim();
    if (value == null) continue;
    if (name && name.length <= MAX_TAG_KEY && (tags.has(name) || tags.size < MAX_TAGS)) tags.set(name, label(value));
    else
      log.warn(`left out the tag "${name}": a call has ${MAX_TAGS} at most, with keys of ${MAX_TAG_KEY} characters.`);
  }
  return Object.fromEntries(tags);
}
