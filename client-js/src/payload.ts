// The size and make-up of a prompt. Only figures, flags and names come out of here.

import { type Fields, fields, isEmpty, isObject } from "./json.js";

const CHARS_A_TOKEN = 4;
const RAW_JSON_BRACES = 50;
const MAX_SECTIONS = 500;
const FLAGS = ["hasSourceData", "hasTranscript", "hasRawJson"] as const;
// Where the formats keep text. Images, audio and files lie under other keys, and are not characters of the prompt.
const TEXT_KEYS = new Set([
  ...["text", "content", "parts", "message", "delta", "choices", "candidates", "output", "refusal", "tool_calls"],
  ...["function", "arguments", "partial_json", "functionCall", "toolUse", "toolResult", "generation", "outputText"],
  ...["results", "steps"],
]);
const SYSTEM_KEYS = ["system", "instructions", "systemInstruction", "system_instruction"];
const MESSAGE_KEYS = [
  "messages",
  "input",
  "prompt",
  "contents",
  "content",
  "requests",
  "instances",
  "inputText",
  "texts",
];
// Only these role names leave the app, since a role field may hold any text.
const ROLES: [RegExp, string?][] = [
  [/^(system|developer|user|assistant|tool|function|reasoning)$/],
  [/^(message|text|user_input)$/, "user"],
  [/^(model|function_call|model_output)$/, "assistant"],
  [/^(function_call_output|function_result)$/, "tool"],
];

type Section = { role: string; name?: string; chars: number } & Record<(typeof FLAGS)[number], boolean>;

export function summaryOf(request: Fields, parts: Record<string, string>) {
  const sections = messagesOf(request).flatMap(([role, text]) => sectionsOf(role, text, parts));
  const tools = request.tools ?? request.toolConfig;
  // A schema is JSON by nature, so it raises no flags.
  if (!isEmpty(tools)) sections.push({ ...section("tools", ""), chars: charsIn(JSON.stringify(tools)) });
  const { chars, role, ...flags } = merged(sections);
  const bySize = sections.toSorted((a, b) => b.chars - a.chars);
  const [largest] = bySize;
  // The server limits a summary's size, so the smallest sections of a very long history become one.
  const small = new Set(sections.length > MAX_SECTIONS ? bySize.slice(MAX_SECTIONS - 1) : []);
  return {
    totalChars: chars,
    estimatedTokens: Math.ceil(chars / CHARS_A_TOKEN),
    largestField: largest?.name ?? largest?.role,
    largestFieldChars: largest?.chars,
    ...flags,
    sections: small.size ? [...sections.filter((each) => !small.has(each)), merged([...small])] : sections,
  };
}

export function textOf(value: unknown): string {
  if (typeof value === "string") return value;
  if (Array.isArray(value)) return value.map(textOf).join("");
  let text = "";
  for (const [key, item] of Object.entries(fields(value))) {
    if (TEXT_KEYS.has(key)) text += textOf(item);
    else if (isObject(item) && !isEmpty(item)) text += dataUnder(key, item);
  }
  return text;
}

/** Characters as people and the server count them: an emoji is one. */
export function charsIn(text: string): number {
  return text.length - (text.match(/[\ud800-\udbff]/g)?.length ?? 0);
}

/** A tool's arguments or result, or a document. */
function dataUnder(key: string, data: Fields): string {
  if (key === "functionResponse") return JSON.stringify(data.response ?? null);
  if (key === "source") return data.type === "text" ? textOf(data.data) : "";
  return ["input", "args", "json"].includes(key) ? JSON.stringify(data) : "";
}

function messagesOf(request: Fields): [string, string][] {
  const given = (keys: string[]) => keys.map((key) => request[key]).filter((value) => !isEmpty(value));
  const messages = given(SYSTEM_KEYS).map((value): [string, string] => ["system", textOf(value)]);
  for (const value of given(MESSAGE_KEYS)) {
    // A list of plain texts or token ids is a batch to embed, and no conversation.
    if (!Array.isArray(value) || !isObject(value[0])) messages.push(["user", textOf(value)]);
    else for (const message of value) messages.push([roleOf(fields(message)), textOf(message)]);
  }
  return messages;
}

function roleOf(message: Fields): string {
  const given = String(message.role || message.type || "user").toLowerCase();
  const known = ROLES.find(([names]) => names.test(given));
  return known ? (known[1] ?? given) : "other";
}

function sectionsOf(role: string, whole: string, parts: Record<string, string>): Section[] {
  const named: Section[] = [];
  let text = whole;
  // The longest first, as one part may hold another.
  for (const [name, part] of Object.entries(parts).sort(([, a], [, b]) => String(b).length - String(a).length)) {
    if (!part || !text.includes(part)) continue;
    named.push({ ...section(role, String(part)), name });
    text = text.replace(part, "");
  }
  return text || !named.length ? [...named, section(role, text)] : named;
}

function section(role: string, text: string): Section {
  const hasRawJson = text.split("{", RAW_JSON_BRACES + 2).length > RAW_JSON_BRACES + 1;
  const [hasSourceData, hasTranscript] = [/source_data/i.test(text), /transcript/i.test(text)];
  return { role, chars: charsIn(text), hasSourceData, hasTranscript, hasRawJson };
}

function merged(sections: Section[]): Section {
  const sum = section("others", "");
  for (const each of sections) {
    sum.chars += each.chars;
    for (const flag of FLAGS) sum[flag] ||= each[flag];
  }
  return sum;
}
