const REPEAT_MS = 60_000;
const MOST_TOPICS = 1000;

export class Log {
  readonly #toldAt = new Map<string, number>();

  constructor(private readonly write: (message: string) => void) {}

  /** Says nothing if the same topic came up within the last minute. */
  warn(message: string, topic = message): void {
    if (Date.now() - (this.#toldAt.get(topic) ?? 0) < REPEAT_MS) return;
    if (this.#toldAt.size >= MOST_TOPICS) this.#toldAt.clear();
    this.#toldAt.set(topic, Date.now());
    try {
      this.write(`costtracker ${message}`);
    } catch {
      // The app's own logger has failed, and there is nowhere left to say so.
    }
  }

  /** Runs a piece of metering, whose faults must never reach the app. */
  harmless<T>(work: () => T): T | undefined {
    try {
      return work();
    } catch (error) {
      this.warn(`could not meter a call (${nameOf(error)}). The call itself is not affected.`);
      return undefined;
    }
  }
}

/** Only an error's name is ever passed on, since its message can quote a prompt or a key. */
export function nameOf(error: unknown): string {
  const { name, cause } = Object(error);
  return String(cause?.code ?? name ?? "Error");
}
