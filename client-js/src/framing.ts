// Cutting a response's bytes into its body or its events.

import type { Answer } from "./answer.js";
import { fields, isEmpty, isObject, items, parsed } from "./json.js";

export interface Framing {
  /** Reads a chunk, and returns the bytes to pass on to the app. */
  feed(chunk: Uint8Array): Uint8Array;
  /** Returns what is still to be passed on when the body has ended. */
  end(): Uint8Array;
}

const NOTHING = new Uint8Array();

/** `hideUsage` takes out the usage that the tracker asked for and the app did not. */
export function framingFor(contentType: string, answer: Answer, hideUsage: boolean): Framing {
  if (contentType.startsWith("application/vnd.amazon")) return new AmazonFrames(answer);
  if (!/^(audio|video|image)\/|^application\/octet/.test(contentType)) return new Text(answer, hideUsage);
  return {
    feed: (chunk) => chunk,
    end: () => {
      answer.conclude("ok");
      return NOTHING;
    },
  };
}

/** Server-sent events, or else one body. Servers give both the wrong content type, so the text decides. */
class Text implements Framing {
  readonly #decoder = new TextDecoder();
  /** What has come since the last event's end. */
  #unread: string[] = [];
  #isJson: boolean | undefined;
  #hasEvents = false;

  constructor(
    private readonly answer: Answer,
    private readonly hideUsage: boolean,
  ) {}

  feed(chunk: Uint8Array): Uint8Array {
    const text = this.#decoder.decode(chunk, { stream: true });
    if (text.trim()) this.#isJson ??= /^\s*[{[]/.test(text);
    this.#unread.push(text);
    let passed = "";
    if (!this.#isJson && /[\r\n]/.test(text)) {
      const events = this.#unread.join("").split(/(?<=\n\r?\n|\r\r)/);
      this.#unread = /(\n\r?\n|\r\r)$/.test(events.at(-1) ?? "") ? [] : events.splice(-1);
      passed = events.map((event) => this.#passed(event)).join("");
    }
    return this.hideUsage ? Buffer.from(passed) : chunk;
  }

  end(): Uint8Array {
    const rest = this.#unread.join("");
    const body = this.#isJson ? parsed(rest) : undefined;
    const passed = this.#isJson ? rest : this.#passed(rest);
    // Without alt=sse, Gemini streams a list.
    for (const event of items(body)) this.answer.seeEvent(fields(event));
    if (isObject(body)) this.answer.seeWhole(body);
    // A transcription may be plain text.
    else if (this.#isJson === false && !this.#hasEvents) this.answer.conclude("ok");
    return this.hideUsage ? Buffer.from(passed) : NOTHING;
  }

  #passed(event: string): string {
    const lines = event.split(/\r\n|\r|\n/).filter((line) => line.startsWith("data:"));
    const data = lines.map((line) => line.slice("data:".length)).join("\n");
    this.#hasEvents ||= /^(data|event)?:/m.test(event);
    if (data.trim() === "[DONE]") this.answer.conclude("ok");
    const body = data ? parsed(data) : undefined;
    if (!isObject(body)) return event;
    this.answer.seeEvent(body);
    if (!isEmpty(body.usage) && isEmpty(body.choices) && !body.error) return "";
    return this.hideUsage ? event.replace(/, ?"usage": ?null(?=[,}])/, "") : event;
  }
}

/** Amazon's binary event stream. A frame is two lengths, a checksum, headers, a payload and another checksum. */
class AmazonFrames implements Framing {
  #unread = Buffer.alloc(0);

  constructor(private readonly answer: Answer) {}

  feed(chunk: Uint8Array): Uint8Array {
    this.#unread = Buffer.concat([this.#unread, chunk]);
    while (this.#unread.length >= 16) {
      const [length, payloadAt] = [this.#unread.readUInt32BE(0), 12 + this.#unread.readUInt32BE(4)];
      if (length < 16 || length > this.#unread.length) break;
      this.#read(this.#unread.subarray(12, payloadAt), this.#unread.toString("utf8", payloadAt, length - 4));
      this.#unread = this.#unread.subarray(length);
    }
    return chunk;
  }

  end(): Uint8Array {
    return NOTHING;
  }

  #read(headers: Buffer, text: string): void {
    const [kind, payload] = [header(headers, ":event-type"), fields(parsed(text))];
    if (header(headers, ":message-type") !== "event") this.answer.conclude("error");
    else if (kind === "metadata") this.answer.seeEvent({ metadata: payload }, kind);
    else if (kind !== "chunk") this.answer.seeEvent(payload, kind);
    else this.answer.seeEvent(fields(parsed(Buffer.from(String(payload.bytes), "base64").toString())));
  }
}

/** The value of a text header, which is framed as its name, the type 7, a two-byte length and the value. */
function header(headers: Buffer, name: string): string {
  const found = headers.indexOf(`${name}\x07`);
  const valueAt = found + name.length + 3;
  return found < 0 ? "" : headers.toString("utf8", valueAt, valueAt + headers.readUInt16BE(valueAt - 2));
}
