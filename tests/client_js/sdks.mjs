// The real SDKs, each pointed at the stand-in provider and given a `fetch`.

globalThis.AI_SDK_LOG_WARNINGS = false;

export const PROMPT = process.env.PROMPT ?? "a private question";
const url = process.env.PROVIDER_URL;
const messages = [{ role: "user", content: PROMPT }];
const GPT = "gpt-4o-mini";
const CLAUDE = "claude-haiku-4-5";

/** Each SDK has `plain`, which gives the answer's text, and `stream`, which yields the app's events. */
export const SDKS = {
  openai: async (options) => {
    const { completions } = (await openai(options)).chat;
    return viaStainless(completions, { model: GPT, messages }, (reply) => reply.choices[0].message.content);
  },
  "openai responses": async (options) =>
    viaStainless((await openai(options)).responses, { model: GPT, input: PROMPT }, (reply) => reply.output_text),
  anthropic: async (options) => {
    const { default: Anthropic } = await import("@anthropic-ai/sdk");
    const client = new Anthropic({ baseURL: url, apiKey: "none", ...options });
    return viaStainless(
      client.messages,
      { model: CLAUDE, max_tokens: 300, messages },
      (reply) => reply.content[0].text,
    );
  },
  "ai openai": viaAi("openai", "createOpenAI", { baseURL: `${url}/v1` }, (provider) => provider(GPT)),
  "ai openai chat": viaAi("openai", "createOpenAI", { baseURL: `${url}/v1` }, (provider) => provider.chat(GPT)),
  "ai azure": viaAi("azure", "createAzure", { baseURL: `${url}/openai`, useDeploymentBasedUrls: true }, (provider) =>
    provider.chat(GPT),
  ),
  "ai anthropic": viaAi("anthropic", "createAnthropic", { baseURL: `${url}/v1` }, (provider) => provider(CLAUDE)),
  "ai google": viaAi("google", "createGoogleGenerativeAI", { baseURL: `${url}/v1beta` }, (provider) =>
    provider("gemini-2.5-flash"),
  ),
  "ai bedrock": viaAi(
    "amazon-bedrock",
    "createAmazonBedrock",
    { baseURL: url, apiKey: undefined, region: "us-east-1", accessKeyId: "none", secretAccessKey: "none" },
    (provider) => provider("us.anthropic.claude-haiku-4-5-20251001-v1:0"),
  ),
};

export async function openai(options) {
  const { default: OpenAI } = await import("openai");
  return new OpenAI({ baseURL: `${url}/v1`, apiKey: "none", ...options });
}

export async function all(events) {
  const seen = [];
  for await (const event of events) seen.push(event);
  return seen;
}

function viaStainless(resource, request, textOf) {
  return {
    plain: async (options) => textOf(await resource.create(request, options)),
    async *stream(options) {
      yield* await resource.create({ ...request, stream: true }, options);
    },
  };
}

function viaAi(name, create, settings, modelOf) {
  return async ({ fetch, maxRetries }) => {
    const { generateText, streamText } = await import("ai");
    const model = modelOf((await import(`@ai-sdk/${name}`))[create]({ apiKey: "none", fetch, ...settings }));
    const call = { model, prompt: PROMPT, maxOutputTokens: 300, maxRetries };
    return {
      plain: async ({ signal } = {}) => (await generateText({ ...call, abortSignal: signal })).text,
      async *stream({ signal } = {}) {
        for await (const part of streamText({ ...call, abortSignal: signal, onError() {} }).fullStream) {
          if (part.type === "error") throw part.error;
          if (part.type === "text-delta") yield part.text;
        }
      },
    };
  };
}
