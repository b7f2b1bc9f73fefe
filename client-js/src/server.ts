import { type Fields, fields, parsed } from "./json.js";
import { nameOf } from "./log.js";

export type Fetch = (input: string | URL | Request, init?: RequestInit) => Promise<Response>;

export interface Reply {
  /** 0 if there was no answer. */
  status: number;
  body: Fields;
  /** For the log, if the reply is not the one that was hoped for. */
  problem: string;
}

/** The HTTP API of one costtracker. */
export class Server {
  readonly #fetch: Fetch = globalThis.fetch;
  readonly #apiKey: string;

  constructor(
    readonly url: string,
    apiKey: string,
  ) {
    this.#apiKey = apiKey;
  }

  async ask(method: string, route: string, content: string | undefined, timeoutMs: number): Promise<Reply> {
    try {
      const response = await this.#fetch.call(undefined, `${this.url}/api/${route}`, {
        method,
        body: content,
        headers: { authorization: `Bearer ${this.#apiKey}`, "content-type": "application/json" },
        // A redirect would turn the POST into a GET, which succeeds and stores nothing.
        redirect: "manual",
        signal: AbortSignal.timeout(timeoutMs),
      });
      const { status } = response;
      const body = fields(parsed(await response.text()));
      return { status, body, problem: `HTTP ${status}: ${body.detail ?? "not a reply of costtracker"}` };
    } catch (error) {
      return { status: 0, body: {}, problem: nameOf(error) };
    }
  }
}
