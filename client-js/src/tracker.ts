import { AsyncLocalStorage } from "node:async_hooks";
import { randomUUID } from "node:crypto";
import type { Status } from "./answer.js";
import { Attempt } from "./attempt.js";
import { type Admission, Budgets, refusalResponse } from "./budgets.js";
import { type Fields, fields, isEmpty } from "./json.js";
import { type Labels, NO_SCOPE, type Scope, within } from "./labels.js";
import { Log } from "./log.js";
import { summaryOf } from "./payload.js";
import { answersWanted, conditionsOf, outputLimit } from "./providers.js";
import { askingForUsage, type PaidRequest, paidRequest, Retries } from "./request.js";
import { FLUSH_MS, Sender } from "./sender.js";
import { type Fetch, Server } from "./server.js";

export interface TrackerOptions {
  /** The default is COSTTRACKER_URL. With no address, calls pass unrecorded. */
  url?: string;
  /** The default is COSTTRACKER_API_KEY. It needs the scope `ingest`. */
  apiKey?: string;
  /** Reserve before each call, and refuse one that does not fit its budgets. */
  enforceBudgets?: boolean;
  /** Refuse calls while the budgets cannot be checked. By default they go ahead. */
  failClosed?: boolean;
  /** How long a call waits for its reservation. The default is 2,000. */
  budgetTimeoutMs?: number;
  /** How many unsent calls are kept. The default is 10,000. */
  maxQueue?: number;
  /** How long a call waits for others to share its batch. The default is 1,000. */
  flushIntervalMs?: number;
  /** What sends the requests to the providers. The default is the global `fetch`. */
  fetch?: Fetch;
  /** Is given each warning. The default is `console.warn`. */
  log?: (message: string) => void;
}

const RESERVED_BY = /^(tenant|userId|skillId|caseId|runId|tags|provider|model|serviceTier|inferenceRegion)$/;
const scopes = new AsyncLocalStorage<Scope>();

export class Tracker {
  readonly #send: Fetch;
  readonly #log: Log;
  readonly #sender: Sender;
  readonly #budgets: Budgets | undefined;
  readonly #isOn: boolean;
  readonly #retries = new Retries();
  /** The models that have refused to be asked for a stream's usage. */
  readonly #withoutUsage = new Set<string>();

  constructor(options: TrackerOptions = {}) {
    const url = (options.url ?? process.env.COSTTRACKER_URL ?? "").trim().replace(/\/+$/, "");
    const server = new Server(url, (options.apiKey ?? process.env.COSTTRACKER_API_KEY ?? "").trim());
    const { enforceBudgets, failClosed = false, budgetTimeoutMs = 2000, fetch: send = globalThis.fetch } = options;
    this.#send = (input, init) => send(input, init);
    this.#log = new Log(options.log ?? ((message) => console.warn(message)));
    this.#sender = new Sender(server, this.#log, options.maxQueue ?? 10_000, options.flushIntervalMs ?? 1000);
    if (enforceBudgets) this.#budgets = new Budgets(server, this.#sender, this.#log, budgetTimeoutMs, failClosed);
    this.#isOn = Boolean(url || (enforceBudgets && failClosed));
    if (!url) this.#log.warn("has no address, so no call is recorded. Set COSTTRACKER_URL, or pass `url`.");
  }

  /** Give this to an SDK as its `fetch`. Requests that cost nothing pass untouched. */
  readonly fetch: Fetch = async (input, init) => {
    const scope = scopes.getStore() ?? NO_SCOPE;
    // What is wrong with a request is for `fetch` to say.
    const request = this.#isOn ? await paidRequest(input, init).catch(() => undefined) : undefined;
    const call = request && !request.signal?.aborted && this.#log.harmless(() => this.#callFor(request, scope));
    if (!request || !call) return this.#send(input, init);
    const { reservationId, refusal } = await this.#admit(request, call);
    if (refusal) return refusalResponse(refusal);

    const record = (status: Status, measured: Fields) => {
      if (status !== "ok") this.#retries.noteFailure(request, scope.fields, call.requestId);
      this.#sender.put({ ...call, ...measured, status, reservationId });
    };
    const expect = (recording: Promise<void>) => this.#sender.expect(recording);
    const attempt = new Attempt(answersWanted(request.body), request.signal, this.#log, record, expect);
    try {
      return attempt.follow(...(await this.#sendWithUsage(request, input, { ...init, signal: attempt.signal })));
    } catch (error) {
      attempt.fail(error);
      throw error;
    }
  };

  /** How many calls were lost: to a full queue, to a rejection, or unsent at the end. */
  get dropped(): number {
    return this.#sender.dropped;
  }

  /** Labels every call that `work` makes, across its awaits, and returns what `work` returns. */
  context<T>(labels: Labels, work: () => T): T {
    const outer = scopes.getStore() ?? NO_SCOPE;
    return scopes.run(this.#log.harmless(() => within(outer, labels, this.#log)) ?? outer, work);
  }

  /** Sends the calls that have ended. Resolves to whether the server answered for all in time, and never rejects. */
  readonly flush = (timeoutMs?: number): Promise<boolean> =>
    // As a callback, such as a signal's, it is given other things.
    this.#sender.flush(typeof timeoutMs === "number" ? timeoutMs : FLUSH_MS);

  #callFor(request: PaidRequest, scope: Scope): Fields {
    const summary = request.text && !isEmpty(request.body) ? summaryOf(request.body, scope.parts) : undefined;
    return {
      id: randomUUID(),
      requestId: this.#retries.requestIdOf(request, scope.fields),
      ...conditionsOf(request.url, request.headers, request.body),
      ...scope.fields,
      promptChars: summary?.totalChars,
      payloadSummary: summary,
    };
  }

  async #admit({ url, body, signal }: PaidRequest, call: Fields): Promise<Admission> {
    const budgets = this.#budgets;
    if (!budgets) return {};
    const admission = budgets.reserve({
      ...Object.fromEntries(Object.entries(call).filter(([name]) => RESERVED_BY.test(name))),
      inputTokens: fields(call.payloadSummary).estimatedTokens ?? 0,
      maxOutputTokens: outputLimit(url.pathname, body),
    });
    await settledOrAborted(admission, signal);
    if (signal?.aborted) void admission.then((unused) => budgets.release(unused));
    signal?.throwIfAborted();
    return admission;
  }

  /** The response, and whether it has usage that the app did not ask for. */
  async #sendWithUsage(
    request: PaidRequest,
    input: string | URL | Request,
    init: RequestInit,
  ): Promise<[Response, boolean]> {
    // Azure refuses the option only together with `data_sources`.
    const model = `${request.url.host} ${request.url.pathname} ${request.body.model} ${"data_sources" in request.body}`;
    const asking = this.#withoutUsage.has(model) ? undefined : askingForUsage(request);
    const response = await this.#send(input, { ...init, ...asking });
    if (!asking || ![400, 422].includes(response.status)) return [response, Boolean(asking)];
    if (!/stream_options|include_usage/.test(await response.clone().text())) return [response, false];
    const repeated = await this.#send(input, { ...init, body: request.text });
    // The option is to blame only if the repeat succeeds: any other error may quote the whole request.
    if (repeated.ok) this.#withoutUsage.add(model);
    return [repeated, false];
  }
}

function settledOrAborted(work: Promise<unknown>, signal: AbortSignal | null | undefined): Promise<void> {
  return new Promise((resolve) => {
    const done = () => {
      signal?.removeEventListener("abort", done);
      resolve();
    };
    signal?.addEventListener("abort", done);
    work.then(done, done);
  });
}
