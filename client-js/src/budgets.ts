// Reservations: the one place where the app waits for costtracker.

import { type Fields, fields, parsed } from "./json.js";
import type { Log } from "./log.js";
import type { Sender } from "./sender.js";
import type { Reply, Server } from "./server.js";

/** Why a call was not made. The figures are null where the key may not see them. */
export interface Refusal {
  detail: string;
  /** `unavailable` means that the budgets could not be checked, and `failClosed` is set. */
  reason: "hardLimit" | "unpricedModel" | "unavailable";
  budgetId?: number;
  period?: string;
  unit?: string;
  used?: number | null;
  held?: number | null;
  hardLimit?: number | null;
  resetsAt?: string | null;
  /** The budget's label, such as `userId` or `runId`. */
  [label: string]: unknown;
}

export type Admission = { reservationId?: string; refusal?: Refusal };

const HEADER = "costtracker-refusal";
const FIRST_PAUSE_MS = 5000;
const LONGEST_PAUSE_MS = 60_000;

export class Budgets {
  #pauseMs = 0;
  #askAt = 0;
  #failure = "";

  constructor(
    private readonly server: Server,
    private readonly sender: Sender,
    private readonly log: Log,
    private readonly timeoutMs: number,
    private readonly failClosed: boolean,
  ) {}

  async reserve(estimate: Fields): Promise<Admission> {
    const hasUnsettled = !this.sender.isIdle;
    let reply = await this.#ask(estimate);
    // The app's finished calls hold their estimates until they are sent.
    if (reply?.status === 402 && reply.body.held !== 0 && hasUnsettled && (await this.sender.flush(this.timeoutMs))) {
      reply = (await this.#ask(estimate)) ?? reply;
    }
    if (reply?.status === 201) return { reservationId: String(reply.body.id) };
    if (reply?.status === 402) return { refusal: reply.body as Refusal };
    if (reply) this.log.warn(`cannot check the budget of a call (${reply.problem}).`);
    if (!this.failClosed) return {};
    const detail = `The budget cannot be checked (${reply?.problem ?? this.#failure}), and failClosed is set.`;
    return { refusal: { detail, reason: "unavailable" } };
  }

  /** For a call that was not made. If this fails, the reservation expires. */
  release({ reservationId }: Admission): void {
    if (reservationId) void this.server.ask("DELETE", `reservations/${reservationId}`, undefined, this.timeoutMs);
  }

  /** Undefined if the server gave no usable answer, now or a moment ago. */
  async #ask(estimate: Fields): Promise<Reply | undefined> {
    if (performance.now() < this.#askAt) return undefined;
    const lastPauseMs = this.#pauseMs;
    // Only this call waits to find out whether the server is back.
    if (lastPauseMs) this.#askAt = performance.now() + 2 * this.timeoutMs;
    const reply = await this.server.ask("POST", "reservations", JSON.stringify(estimate), this.timeoutMs);
    const expected = { 201: "id", 400: "field", 402: "detail" }[reply.status];
    if (expected && expected in reply.body) {
      this.#pauseMs = this.#askAt = 0;
      return reply;
    }
    // Calls that were waiting together saw the same last pause, so they count as one failure.
    this.#pauseMs = Math.min(2 * lastPauseMs || FIRST_PAUSE_MS, LONGEST_PAUSE_MS);
    this.#askAt = performance.now() + this.#pauseMs;
    this.#failure = reply.problem;
    const effect = this.failClosed ? "are refused" : "go ahead unchecked";
    this.log.warn(`cannot check budgets (${reply.problem}). Calls ${effect} until it answers.`, "budgets");
    return undefined;
  }
}

/**
 * A refusal as a provider's error. An SDK would retry a thrown error, and call it a lost connection.
 * The body fits the error schemas of OpenAI, Anthropic, Google and Bedrock at once.
 */
export function refusalResponse(refusal: Refusal): Response {
  const message = `costtracker refused this call. ${refusal.detail}`;
  const error = { type: "budget_exceeded", code: 402, status: "BUDGET_EXCEEDED", message };
  const headers = { "x-should-retry": "false", [HEADER]: encodeURIComponent(JSON.stringify(refusal)) };
  return Response.json({ type: "error", message, error }, { status: 402, statusText: "Budget Exceeded", headers });
}

/** The refusal behind an SDK's error, or undefined if costtracker did not cause that error. */
export function budgetRefusal(error: unknown): Refusal | undefined {
  if (!(error instanceof Object)) return undefined;
  const { headers, responseHeaders, lastError, cause } = error as Fields;
  const given = headers ?? responseHeaders;
  const found = given instanceof Headers ? given.get(HEADER) : fields(given)[HEADER];
  if (typeof found === "string") return parsed(decodeURIComponent(found)) as Refusal;
  return budgetRefusal(lastError ?? cause);
}
