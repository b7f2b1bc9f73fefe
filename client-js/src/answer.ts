// What a response has said so far, whether it comes whole or as events.

import { type Fields, fields, isEmpty, isObject, items } from "./json.js";
import { BEDROCK_METRICS, keptOf, responseId } from "./kept.js";
import { charsIn, textOf } from "./payload.js";

export type Status = "ok" | "error" | "aborted";

const LAST_EVENTS =
  /^(message_stop|metadata|response\.(completed|incomplete)|interaction\.completed?|image_(generation|edit)\.completed|(transcript\.text|speech\.audio)\.done)$/;
const TEXT_EVENTS =
  /^(|content_block_delta|contentBlockDelta|response\.(output_text|function_call_arguments)\.delta|(step|content)\.delta)$/;

export class Answer {
  /** True while the text is complete and its usage is still to come. */
  awaitsUsage = false;
  /** Set once the response itself has said how it ends. */
  outcome: Status | undefined;
  #id: string | undefined;
  #chars = 0;
  #answered = false;
  #whole: Fields | undefined;
  readonly #events = new Map<string, Fields>();

  /** `unanswered` is how many choices were asked for. */
  constructor(private unanswered: number) {}

  seeWhole(body: Fields): void {
    this.#whole = keptOf(body);
    this.#id = responseId(body);
    this.#chars = charsIn(textOf(body));
    this.conclude(body.error ? "error" : "ok");
  }

  seeEvent(event: Fields, kind = String(event.type ?? event.event_type ?? "")): void {
    this.#keep(kind, keptOf(event));
    this.#id ??= responseId(event);
    if (TEXT_EVENTS.test(kind)) this.#chars += charsIn(textOf(event));
    if (event.error || kind === "error" || kind === "response.failed") this.conclude("error");
    else if (LAST_EVENTS.test(kind) || BEDROCK_METRICS in event) this.conclude("ok");
    else if (!this.#answered) this.#seeIfAnswered(event, kind);
  }

  conclude(outcome: Status): void {
    this.outcome ??= outcome;
    this.awaitsUsage = false;
  }

  /** The call's status, given how the reading ended. */
  statusAfter(ending: Status): Status {
    if (this.outcome) return this.outcome;
    if (this.#answered && !this.awaitsUsage) return "ok";
    return ending === "ok" && !this.#answered ? "aborted" : ending;
  }

  /** The call's fields. Whatever a model's own body says, Bedrock has an id and counts in the headers. */
  recorded(headers: Headers): Fields {
    const counts: Fields = {};
    for (const name of ["input", "output", "cache-read-input", "cache-write-input"]) {
      const count = headers.get(`x-amzn-bedrock-${name}-token-count`);
      if (count) counts[`${name.replaceAll("-", "_")}_token_count`] = Number(count);
    }
    const whole = this.#whole && !isEmpty(counts) ? { ...this.#whole, [BEDROCK_METRICS]: counts } : this.#whole;
    const id = this.#id ?? responseId({ id: headers.get("x-amzn-requestid") });
    return { response: whole ?? [...this.#events.values()], responseId: id, responseChars: this.#chars };
  }

  /** Counts are running totals, so the last event of each kind is enough. But every fallback is kept. */
  #keep(kind: string, part: Fields): void {
    if (isEmpty(part)) return;
    const key = part.content_block ? `fallback ${this.#events.size}` : kind;
    const earlier = this.#events.get(key) ?? {};
    if (isObject(earlier.usage) && isObject(part.usage)) part.usage = { ...earlier.usage, ...part.usage };
    this.#events.set(key, { ...earlier, ...part });
  }

  #seeIfAnswered(event: Fields, kind: string): void {
    for (const choice of items(event.choices ?? event.candidates).map(fields)) {
      if (choice.finish_reason || choice.finishReason) this.unanswered -= 1;
    }
    const stopped = kind === "messageStop" || (kind === "message_delta" && fields(event.delta).stop_reason);
    this.#answered = Boolean(this.unanswered <= 0 || stopped || fields(event.promptFeedback).blockReason);
    // Anthropic and Gemini send the usage in this very event.
    this.awaitsUsage = this.#answered && ("choices" in event || kind === "messageStop");
  }
}
