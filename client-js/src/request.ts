// A paid request, as an SDK hands it to `fetch`.

import { createHash, randomUUID } from "node:crypto";
import { setMaxListeners } from "node:events";
import { type Fields, fields, parsed } from "./json.js";
import { isPaid } from "./providers.js";

const RETRY_WITHIN_MS = 120_000;
const MOST_FAILURES = 1000;

export interface PaidRequest {
  url: URL;
  headers: Headers;
  signal: AbortSignal | null | undefined;
  /** Empty for a body that is not JSON in memory. */
  text: string;
  body: Fields;
}

/** Undefined for a request that costs nothing, such as listing models or counting tokens. */
export async function paidRequest(input: string | URL | Request, init?: RequestInit): Promise<PaidRequest | undefined> {
  const request = input instanceof Request ? input : undefined;
  const url = new URL(request?.url ?? String(input));
  if ((init?.method ?? request?.method)?.toUpperCase() !== "POST" || !isPaid(url.pathname)) return undefined;
  const headers = new Headers(init?.headers ?? request?.headers);
  const signal = init?.signal ?? request?.signal;
  // As `fetch` itself does, since an app may give one signal to many calls.
  if (signal instanceof EventTarget) setMaxListeners(0, signal);
  const content = init?.body;
  if (content instanceof FormData) return { url, headers, signal, text: "", body: { model: content.get("model") } };
  let text = "";
  if (typeof content === "string") text = content;
  else if (content instanceof Uint8Array) text = new TextDecoder().decode(content);
  else if (!content && request && headers.get("content-type")?.includes("json")) text = await request.clone().text();
  const body = fields(parsed(text));
  // Many other APIs have routes of these names.
  if (/\/(messages|responses|interactions)$/.test(url.pathname) && !(body.model || body.prompt || body.agent))
    return undefined;
  return { url, headers, signal, text, body };
}

/** The same request, asking for a stream's usage. Undefined if it needs no change, or is signed and can take none. */
export function askingForUsage({ url, headers, body }: PaidRequest): RequestInit | undefined {
  const options = fields(body.stream_options);
  if (body.stream !== true || !url.pathname.endsWith("/completions") || options.include_usage) return undefined;
  if (headers.get("authorization")?.startsWith("AWS4")) return undefined;
  const changed = new Headers(headers);
  changed.delete("content-length");
  return { headers: changed, body: JSON.stringify({ ...body, stream_options: { ...options, include_usage: true } }) };
}

/** Which request an attempt belongs to. The SDKs send no id, so a retry is the repeat of one that has just failed. */
export class Retries {
  #failures: { digest: string; requestId: unknown; at: number }[] = [];

  requestIdOf(request: PaidRequest, labels: Fields): unknown {
    // OpenAI's and Anthropic's SDKs number their attempts. The AI SDK does not.
    if (!this.#failures.length || request.headers.get("x-stainless-retry-count") === "0") return randomUUID();
    this.#failures = this.#failures.filter(({ at }) => at > Date.now() - RETRY_WITHIN_MS);
    const digest = digestOf(request, labels);
    const place = this.#failures.findLastIndex((failure) => failure.digest === digest);
    return place < 0 ? randomUUID() : this.#failures.splice(place, 1)[0]?.requestId;
  }

  noteFailure(request: PaidRequest, labels: Fields, requestId: unknown): void {
    this.#failures.push({ digest: digestOf(request, labels), requestId, at: Date.now() });
    if (this.#failures.length > MOST_FAILURES) this.#failures.shift();
  }
}

function digestOf({ url, text }: PaidRequest, labels: Fields): string {
  return createHash("sha256")
    .update(`${url} ${JSON.stringify(labels)} ${text}`)
    .digest("hex");
}
