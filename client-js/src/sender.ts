// Sending calls in the background: in batches, with retries, from a queue of bounded size.

import { setTimeout as sleep } from "node:timers/promises";
import { type Fields, fields, items } from "./json.js";
import type { Log } from "./log.js";
import type { Server } from "./server.js";

export const FLUSH_MS = 5000;

const LONGEST_TIMER_MS = 2 ** 31 - 1;
const BATCH = 500;
const REQUEST_MS = 5000;
const FIRST_BACKOFF_MS = 500;
const LONGEST_BACKOFF_MS = 30_000;

/** Those with unsent calls. No timer of theirs keeps a process alive, so they get a last turn as it ends. */
const waiting = new Set<Sender>();
process.on("beforeExit", () => {
  for (const sender of waiting) {
    void sender.flush(FLUSH_MS).then((delivered) => delivered || sender.giveUp("the server did not take them"));
  }
});
process.on("exit", () => {
  for (const sender of waiting) sender.giveUp("the process exited without tracker.flush()");
});

export class Sender {
  dropped = 0;
  /** Calls as JSON. A batch stays here until the server has answered for it. */
  readonly #queue: string[] = [];
  readonly #expected = new Set<Promise<void>>();
  #sending: Promise<boolean> | undefined;
  #timer: NodeJS.Timeout | undefined;
  #backoffMs = 0;
  /** How many calls have left the queue. */
  #done = 0;

  constructor(
    private readonly server: Server,
    private readonly log: Log,
    private readonly maxQueue: number,
    private readonly intervalMs: number,
  ) {}

  get isIdle(): boolean {
    return !this.#queue.length && !this.#expected.size;
  }

  put(call: Fields): void {
    if (this.#queue.length >= this.maxQueue) {
      this.#drop(1, "the queue is full", `maxQueue is ${this.maxQueue}`);
      return;
    }
    this.#queue.push(JSON.stringify(call));
    waiting.add(this);
    // A reservation holds its estimate against the budget until its call arrives.
    const isUrgent = call.reservationId || this.#queue.length >= Math.min(BATCH, this.maxQueue / 2);
    if (isUrgent && !this.#backoffMs) this.#sendIn(0);
    else if (!this.#timer) this.#sendIn(this.intervalMs);
  }

  /** A flush also waits for this call, which is about to be recorded. */
  expect(recording: Promise<void>): void {
    this.#expected.add(recording);
    void recording.then(() => this.#expected.delete(recording));
  }

  async flush(timeoutMs: number): Promise<boolean> {
    const over = new AbortController();
    const timeUp = sleep(Math.min(timeoutMs, LONGEST_TIMER_MS), false, { signal: over.signal }).catch(() => false);
    const delivered = await Promise.race([this.#deliver(over.signal), timeUp]);
    over.abort();
    return delivered;
  }

  giveUp(detail: string): void {
    const unsent = this.#queue.splice(0).length;
    this.#done += unsent;
    waiting.delete(this);
    if (unsent) this.#drop(unsent, "they were unsent at the end", detail);
  }

  /** Sends the calls that there are now. Later ones must not keep a busy app's flush waiting. */
  async #deliver(signal: AbortSignal): Promise<boolean> {
    await Promise.all(this.#expected);
    const goal = this.#done + this.#queue.length;
    while (this.#done < goal && !signal.aborted) {
      if (!(await this.#send())) await sleep(FIRST_BACKOFF_MS, undefined, { signal }).catch(() => {});
    }
    return this.#done >= goal;
  }

  #sendIn(delayMs: number): void {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => void this.#send(), delayMs).unref();
  }

  /** Sends one batch, unless one is on its way. Returns whether the server answered for it. */
  #send(): Promise<boolean> {
    this.#sending ??= this.#sendBatch();
    return this.#sending;
  }

  async #sendBatch(): Promise<boolean> {
    const [batch, before] = [this.#queue.slice(0, BATCH), this.#done];
    const answered = await this.#post(batch);
    if (answered) this.#done += this.#queue.splice(0, before + batch.length - this.#done).length;
    this.#backoffMs = answered ? 0 : Math.min(2 * this.#backoffMs || FIRST_BACKOFF_MS, LONGEST_BACKOFF_MS);
    clearTimeout(this.#timer);
    this.#sending = this.#timer = undefined;
    if (this.#queue.length) this.#sendIn(this.#backoffMs * (0.5 + Math.random() / 2));
    else waiting.delete(this);
    return answered;
  }

  async #post(calls: string[]): Promise<boolean> {
    if (!calls.length) return true;
    const { status, body, problem } = await this.server.ask("POST", "calls", `[${calls}]`, REQUEST_MS);
    if ("rejected" in body) {
      const rejected = items(body.rejected);
      if (rejected.length) this.#drop(rejected.length, "the server rejected them", fields(rejected[0]).error);
      for (const warning of items(body.warnings)) this.log.warn(`warns: ${warning}`);
    } else if (status !== 413 && !(status === 400 && "field" in body)) {
      this.log.warn(`at ${this.server.url} takes no calls (${problem}). They will be retried.`, "unreachable");
      return false;
    } else if (calls.length === 1) {
      this.#drop(1, "the server rejected them", problem);
    } else {
      // Too large, or one call cannot be read: halving delivers all the others.
      const half = Math.floor(calls.length / 2);
      return (await this.#post(calls.slice(0, half))) && this.#post(calls.slice(half));
    }
    return true;
  }

  #drop(count: number, cause: string, detail: unknown): void {
    this.dropped += count;
    this.log.warn(`dropped ${count} call(s), ${this.dropped} so far: ${cause} (${detail}).`, cause);
  }
}
