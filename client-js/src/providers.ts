// What a request says of its price: whether it is paid, and its seller, model, region and service tier.

import { type Fields, fields, word } from "./json.js";
import { label } from "./labels.js";

const GENERATES =
  /(\/(completions|responses(\/compact)?|messages|interactions)|:(streamR|r)awPredict|:(streamG|g)enerateContent|\/model\/.+\/(invoke(-with-response-stream)?|converse(-stream)?))$/;
const BILLED_OTHERWISE =
  /(\/(embeddings|images\/(generations|edits|variations)|audio\/(speech|transcriptions|translations))|:embedContent|:batchEmbedContents|:predict)$/;
// Vertex counts tokens at the route where it generates.
const FREE = /count[-_]?tokens/i;
const MODEL_IN_PATH =
  /\/(?:models|tunedModels|endpoints)\/([^/:]+):|\/model\/(.+)\/(?:invoke|converse)|\/deployments\/([^/]+)\//;
const SELLERS = Object.entries({
  openai: /^(.+\.)?api\.openai\.com\//,
  anthropic: /^(api\.anthropic|claude\.googleapis)\.com\//,
  google: /^[^/]+\.googleapis\.com\//,
  aws: /^([^/]+\.)?bedrock-[^/]+\.(amazonaws\.com|api\.aws)\//,
  azure: /^[^/]+\.((openai|cognitiveservices|services\.ai)\.azure\.com|azure-api\.net)\//,
  deepseek: /^api\.deepseek\.com\//,
  "x-ai": /^api\.x\.ai\//,
  cohere: /^api\.cohere\.(ai|com)\//,
  mistral: /^api\.mistral\.ai\//,
  groq: /^api\.groq\.com\//,
  openrouter: /^(api\.)?openrouter\.ai\//,
  together: /^api\.together\.(xyz|ai)\//,
  fireworks: /^api\.fireworks\.ai\//,
  perplexity: /^api\.perplexity\.ai\//,
  cerebras: /^api\.cerebras\.ai\//,
  moonshotai: /^api\.moonshot\.(ai|cn)\//,
  minimax: /^api\.minimaxi?\.(com|io)\//,
  novita: /^api\.novita\.ai\//,
  zai: /^api\.z\.ai\//,
  zhipuai: /^open\.bigmodel\.cn\//,
  voyageai: /^api\.voyageai\.com\//,
  baseten: /^inference\.baseten\.co\//,
});
const OPENAI_HOST = /^(?:mtls-)?([a-z]{2})\.api\.openai\.com$/;
const VERTEX_HOST = /^(?:([a-z0-9-]+)-)?aiplatform\.(?:([a-z0-9-]+)\.rep\.|mtls\.)?googleapis\.com$/;
const VERTEX_PATH = /\/projects\/[^/]+\/locations\/([a-z0-9-]+)\/(?:publishers|endpoints|interactions)\b/;
const BEDROCK_HOST =
  /(?:^|\.)bedrock-(?:runtime|mantle)(?:-fips)?\.([a-z0-9-]+)\.(?:vpce\.)?(?:amazonaws\.com|api\.aws)$/;
// A maker and a model, with no geography in front. Any other name is a profile, which may send the call elsewhere.
const BEDROCK_MODEL = /^(arn:.+:foundation-model\/)?(?!(global|apac|us-gov|[a-z]{2})\.)[a-z0-9-]+\.[^/]+$/;
const USUAL_TIERS = /^(auto|default|standard|standard_only|on_demand|unspecified)$/;
const BEDROCK_TIER = "x-amzn-bedrock-service-tier";
const OUTPUT_LIMITS = [
  ...["max_completion_tokens", "max_output_tokens", "max_tokens", "max_new_tokens", "max_gen_len"],
  ...["maxOutputTokens", "maxTokens", "maxTokenCount"],
];

export function isPaid(path: string): boolean {
  return (GENERATES.test(path) || BILLED_OTHERWISE.test(path)) && !FREE.test(path);
}

export function conditionsOf(url: URL, headers: Headers, body: Fields): Fields {
  const path = decodeURIComponent(url.pathname);
  const [, ofGoogle, ofBedrock, deployment] = MODEL_IN_PATH.exec(path) ?? [];
  const model = ofBedrock ?? (body.model ? String(body.model) : (ofGoogle ?? deployment));
  // A gateway has a host of its own, and keeps the path. With no provider, the server infers one from the model.
  const byPath = (ofGoogle && "google") || (ofBedrock && "aws") || (path.includes("/openai/deployments/") && "azure");
  return {
    provider: SELLERS.find(([, host]) => host.test(`${url.hostname}/`))?.[0] ?? (byPath || undefined),
    model: model && label(model),
    serviceTier: requestedTier(body, headers),
    inferenceRegion: regionOf(url.hostname, path, model ?? "") ?? word(body.inference_geo),
  };
}

/** Gemini and Bedrock name the tier that served in a header. It may be lower than the one that was asked for. */
export function answeredTier(headers: Headers): string | undefined {
  if (word(headers.get("x-amzn-bedrock-performanceconfig-latency")) === "optimized") return "optimized";
  return tierNamed(headers.get("x-gemini-service-tier") ?? headers.get(BEDROCK_TIER));
}

export function outputLimit(path: string, body: Fields): number | undefined {
  if (BILLED_OTHERWISE.test(path)) return 0;
  const limit = wholeOption(body, OUTPUT_LIMITS);
  return limit && limit * answersWanted(body);
}

export function answersWanted(body: Fields): number {
  // A list of numbers is one prompt, in tokens.
  const prompts = Array.isArray(body.prompt) && typeof body.prompt[0] !== "number" ? body.prompt.length : 1;
  return (wholeOption(body, ["n", "candidateCount"]) || 1) * prompts;
}

function wholeOption(body: Fields, names: string[]): number | undefined {
  const groups = [body, body.generationConfig, body.generation_config, body.inferenceConfig, body.textGenerationConfig];
  return groups.flatMap((group) => names.map((name) => fields(group)[name])).find(Number.isInteger) as
    | number
    | undefined;
}

function regionOf(host: string, path: string, model: string): string | undefined {
  const named = OPENAI_HOST.exec(host) ?? VERTEX_PATH.exec(path);
  if (named) return named[1];
  const vertex = VERTEX_HOST.exec(host);
  if (vertex) return vertex[1] ?? vertex[2] ?? "global";
  return BEDROCK_MODEL.test(model) ? BEDROCK_HOST.exec(host)?.[1] : undefined;
}

function requestedTier(body: Fields, headers: Headers): string | undefined {
  const window = fields(body.background_options).completion_window;
  if (window === "2h" || window === "8h") return window;
  if (body.speed === "fast") return "fast";
  const inHeaders = headers.get("x-vertex-ai-llm-shared-request-type") ?? headers.get(BEDROCK_TIER);
  const isDedicated = word(headers.get("x-vertex-ai-llm-request-type")) === "dedicated";
  const asked = [body.service_tier ?? body.serviceTier, isDedicated ? "provisioned" : inHeaders];
  return asked.map(tierNamed).find((tier) => tier && !USUAL_TIERS.test(tier));
}

function tierNamed(value: unknown): string | undefined {
  const tier = word(fields(value).type ?? value);
  // "fast" is OpenAI's other name for the tier. Anthropic's fast mode is a speed.
  return tier === "fast" ? "priority" : tier?.replace(/^service_tier_/, "");
}
