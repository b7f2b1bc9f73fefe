// The part of a response that bears usage, in the response's own shape, for the server to parse.
// Every number of a usage object is let through, whatever its name. Text is let through only by name, so whatever a
// provider adds to its responses stays in the app.

import { type Fields, fields, isEmpty, isObject, items, word } from "./json.js";

export const BEDROCK_METRICS = "amazon-bedrock-invocationMetrics";

const IDENTIFIER = /^[\w.:/@+=[\]-]{1,200}$/;
const NUMBER = /^-?\d{1,30}(\.\d{1,30})?([eE][+-]?\d{1,3})?$/;
// The only text that a usage object may keep.
const LABELS = /^(model|type|service_tier|traffic_type|speed|modality|ttl|inference_geo|search_context_size|latency)$/;
const COUNTS = /usage|^(meta|statistics|performance_config|duration|amazon-bedrock-invocationMetrics)$/;
const NAMES = /^(model|model_version|model_id|service_tier)$/;
const ENVELOPES = /^(message|response|delta|x_groq|interaction|embedding)$/;
const KINDS = /^(message_(start|delta)|response\.(completed|incomplete)|interaction\.completed?|step\.stop)$/;
const PAID_TOOLS = /^(web_search|file_search|image_generation|code_interpreter)_call$/;

export function keptOf(body: unknown): Fields {
  const kept: Fields = {};
  for (const [spelling, value] of Object.entries(fields(body))) {
    const key = snakeCase(spelling);
    const part = value === null ? undefined : keptUnder(key, value);
    if (!isEmpty(part)) kept[key] = part;
  }
  if (kept.content_block) return { ...kept, type: "content_block_start" };
  return fellBack(kept) ? { ...stopAfterFallback(fields(body)), ...kept } : kept;
}

export function responseId(body: unknown): string | undefined {
  if (!isObject(body)) return undefined;
  const inner = responseId(body.message) ?? responseId(body.response) ?? responseId(body.interaction);
  const id = body.responseId ?? body.id;
  return inner ?? (typeof id === "string" && IDENTIFIER.test(id) ? id : undefined);
}

function keptUnder(key: string, value: unknown): unknown {
  if (COUNTS.test(key)) return numbersIn(key, value);
  // Llama and Titan have no usage object. A list of tokens would spell out the text, and a maximum is the request's.
  if (/^(?!max_).*_(count|tokens)$/.test(key)) return Array.isArray(value) ? undefined : numbersIn(key, value);
  if (NAMES.test(key)) return typeof value === "string" ? value : numbersIn(key, value);
  if (ENVELOPES.test(key)) return keptOf(value);
  switch (key) {
    case "type":
    case "event_type":
      return KINDS.test(String(value)) ? value : undefined;
    case "metadata":
      return ofMetadata(fields(value));
    case "trace":
      return routedModel(fields(fields(value).promptRouter).invokedModelId);
    case "output":
      return eachOf(value, paidTool);
    case "candidates":
      return eachOf(value, grounding);
    case "embeddings":
    case "predictions":
    case "results":
      return Array.isArray(value) ? eachOf(value, keptOf) : keptOf(value);
    case "stop_reason":
      return value === "refusal" ? value : undefined;
    case "stop_details":
      return isObject(value) && (value.type ?? "refusal") === "refusal" ? category(value) : undefined;
    case "content":
      return eachOf(value, fallback);
    case "content_block":
      return fallback(fields(value));
    default:
      return undefined;
  }
}

function eachOf(list: unknown, keep: (item: Fields) => Fields): Fields[] {
  const kept = items(list).map((item) => keep(fields(item)));
  return kept.filter((part) => !isEmpty(part));
}

function snakeCase(spelling: string): string {
  if (spelling === BEDROCK_METRICS) return spelling;
  // A key can be text too. The number under it is kept, so that the server knows of a count that it cannot place.
  return IDENTIFIER.test(spelling) ? spelling.replace(/(?<=[a-z0-9])(?=[A-Z])/g, "_").toLowerCase() : "unnamed";
}

function numbersIn(key: string, value: unknown): unknown {
  if (typeof value === "string") return (LABELS.test(key) ? IDENTIFIER : NUMBER).test(value) ? value : undefined;
  if (Array.isArray(value)) return value.map((item) => numbersIn(key, item)).filter((item) => item !== undefined);
  if (!isObject(value)) return value ?? undefined;
  const kept = new Map<string, unknown>();
  for (const [spelling, item] of Object.entries(value)) {
    const name = snakeCase(spelling);
    const numbers = numbersIn(name, item);
    if (numbers !== undefined) kept.set(name, kept.get(name) || numbers);
  }
  return Object.fromEntries(kept);
}

/** Bedrock's streams and Vertex's embeddings keep counts in `metadata`. Elsewhere it is the caller's data. */
function ofMetadata({ usage, serviceTier, performanceConfig, trace, billableCharacterCount }: Fields): Fields {
  if (isObject(usage)) return keptOf({ usage, serviceTier, performanceConfig, trace });
  return Number.isInteger(billableCharacterCount) ? { billable_character_count: billableCharacterCount } : {};
}

function routedModel(model: unknown): Fields {
  return typeof model === "string" ? { prompt_router: { invoked_model_id: model } } : {};
}

/** OpenAI's Responses bill their built-in tools, but list them outside `usage`. */
function paidTool({ type, action }: Fields): Fields {
  return PAID_TOOLS.test(String(type))
    ? { type, action: { type: numbersIn("type", fields(action).type) ?? null } }
    : {};
}

/** Gemini bills by the number of its searches, so each query is sent blank. */
function grounding({ groundingMetadata }: Fields): Fields {
  const given = fields(groundingMetadata);
  const kept: Fields = {};
  for (const name of ["webSearchQueries", "imageSearchQueries"]) {
    if (items(given[name]).length) kept[snakeCase(name)] = items(given[name]).map(() => "");
  }
  if (items(given.groundingChunks).some((chunk) => fields(chunk).maps)) kept.grounding_chunks = [{ maps: true }];
  return isEmpty(kept) ? {} : { grounding_metadata: kept };
}

/** Claude marks each handover to another model with a block. Its category decides whether the attempt is billed. */
function fallback(block: Fields): Fields {
  if (block.type !== "fallback") return {};
  const kept: Fields = { type: "fallback" };
  if (isObject(block.trigger)) kept.trigger = category(block.trigger);
  for (const side of ["from", "to"]) {
    const model = numbersIn("model", fields(block[side]).model);
    if (model) kept[side] = { model };
  }
  return kept;
}

/** A null category is not billed, so one that cannot be sent must not become null. */
function category(refusal: Fields): Fields {
  return { category: refusal.category == null ? null : (word(refusal.category) ?? "unnamed") };
}

function fellBack(kept: Fields): boolean {
  return (
    "content" in kept || items(fields(kept.usage).iterations).some((one) => fields(one).type === "fallback_message")
  );
}

function stopAfterFallback(body: Fields): Fields {
  const [own, ofDelta] = [word(body.stop_reason), word(fields(body.delta).stop_reason)];
  if (own) return { stop_reason: own };
  return ofDelta ? { delta: { stop_reason: ofDelta } } : {};
}
