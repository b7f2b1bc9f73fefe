// One request to a provider, from its sending to its record.

import { Answer, type Status } from "./answer.js";
import { type Framing, framingFor } from "./framing.js";
import type { Fields } from "./json.js";
import { type Log, nameOf } from "./log.js";
import { answeredTier } from "./providers.js";

/** How long to read on for the usage of a complete answer that the app has left. */
const TAIL_MS = 2000;

export class Attempt {
  /** The provider's connection has a signal of its own, so that it can outlast the app's by a moment. */
  readonly #connection = new AbortController();
  readonly #began = performance.now();
  readonly #calledAt = new Date();
  readonly #answer: Answer;
  readonly #onAbort = () => this.#leave(this.appSignal?.reason);
  #headers: Headers | undefined;
  #passed: Passage | undefined;
  #reading: Promise<void> | undefined;
  #isRecorded = false;

  constructor(
    answers: number,
    private readonly appSignal: AbortSignal | null | undefined,
    private readonly log: Log,
    private readonly record: (status: Status, measured: Fields) => void,
    private readonly expect: (recording: Promise<void>) => void,
  ) {
    this.#answer = new Answer(answers);
    appSignal?.addEventListener("abort", this.#onAbort, { once: true });
  }

  get signal(): AbortSignal {
    return this.#connection.signal;
  }

  fail(error: unknown): void {
    // After a timeout the provider may have gone on, and billed the call.
    this.#finish(this.signal.aborted || /timeout/i.test(nameOf(error)) ? "aborted" : "error", nameOf(error));
    this.appSignal?.removeEventListener("abort", this.#onAbort);
  }

  /** The response to give the app. Its body is read as it arrives, so an app that never reads it loses no call. */
  follow(response: Response, hideUsage: boolean): Response {
    if (!response.ok) {
      this.#answer.conclude("error");
      this.#finish("error", `HTTP ${response.status}`);
    }
    const reader = this.log.harmless(() => response.body?.getReader());
    if (!reader) {
      this.#answer.conclude("ok");
      this.#finish("ok");
      return response;
    }
    this.#headers = response.headers;
    const framing = framingFor(response.headers.get("content-type") ?? "", this.#answer, hideUsage && response.ok);
    this.#passed = new Passage(this.appSignal, (reason) => this.#leave(reason));
    this.#reading = this.#read(reader, framing, this.#passed);
    const copy = new Response(this.#passed.stream, response);
    if (hideUsage) copy.headers.delete("content-length");
    return Object.defineProperties(copy, { url: { value: response.url }, redirected: { value: response.redirected } });
  }

  async #read(reader: ReadableStreamDefaultReader<Uint8Array>, framing: Framing, passed: Passage): Promise<void> {
    try {
      for (let next = await reader.read(); !next.done; next = await reader.read()) {
        const chunk = next.value;
        const bytes = this.log.harmless(() => framing.feed(chunk)) ?? chunk;
        // The app may stop at the last event and flush at once, so the call is recorded before it sees that.
        if (this.#answer.outcome === "ok") this.#finish("ok");
        passed.add(bytes);
      }
      passed.add(this.log.harmless(() => framing.end()));
      this.#finish("ok");
      passed.end();
      this.appSignal?.removeEventListener("abort", this.#onAbort);
    } catch (error) {
      this.fail(error);
      passed.end({ error });
    }
  }

  /** The app has aborted the request or cancelled its body. */
  #leave(reason: unknown): void {
    this.#passed?.end({ error: reason });
    if (this.#answer.awaitsUsage && this.#reading) {
      const timer = setTimeout(() => this.#connection.abort(reason), TAIL_MS);
      this.expect(this.#reading.finally(() => clearTimeout(timer)));
    } else {
      this.#finish("aborted", "AbortError");
      this.#connection.abort(reason);
    }
  }

  #finish(ending: Status, cause?: string): void {
    if (this.#isRecorded) return;
    this.#isRecorded = true;
    this.log.harmless(() => {
      const status = this.#answer.statusAfter(ending);
      const error = cause ?? (status === "error" ? "error event" : "the stream ended early");
      const tier = this.#headers && answeredTier(this.#headers);
      this.record(status, {
        ...(this.#headers && this.#answer.recorded(this.#headers)),
        ...(tier && { serviceTier: tier }),
        ...(status !== "ok" && { metadata: { error } }),
        calledAt: this.#calledAt,
        latencyMs: Math.round(performance.now() - this.#began),
      });
    });
  }
}

/** The bytes on their way to the app. A stream's own queue would lose what is in it when the connection breaks. */
class Passage {
  readonly stream: ReadableStream<Uint8Array>;
  readonly #chunks: Uint8Array[] = [];
  #ending: { error?: unknown } | undefined;
  #wake = () => {};

  constructor(signal: AbortSignal | null | undefined, cancel: (reason: unknown) => void) {
    const pull = async (controller: ReadableStreamDefaultController<Uint8Array>) => {
      while (!this.#chunks.length && !this.#ending) {
        await new Promise<void>((resolve) => {
          this.#wake = resolve;
        });
      }
      signal?.throwIfAborted();
      const chunk = this.#chunks.shift();
      if (chunk) controller.enqueue(chunk);
      else if (this.#ending && "error" in this.#ending) controller.error(this.#ending.error);
      else controller.close();
    };
    this.stream = new ReadableStream({ pull, cancel }, { highWaterMark: 0 });
  }

  add(chunk: Uint8Array | undefined): void {
    if (chunk?.length) this.#chunks.push(chunk);
    this.#wake();
  }

  end(ending: { error?: unknown } = {}): void {
    this.#ending ??= ending;
    this.#wake();
  }
}
