// Drives the plugin in this process, as a worker would.
import { createHash } from "node:crypto";
import { mkdtempSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join, relative } from "node:path";
import { llamaCpp } from "../../../plugins/llama-cpp/index.ts";
import { installedPackages } from "../../../plugins/llama-cpp/native-packages.ts";
import { DEFAULT_OPTIONS } from "../../../plugins/llama-cpp/options.ts";
import { visionPackageOf } from "../../../plugins/llama-cpp/vision/files.ts";

export const backend = llamaCpp(installedPackages());
const vision = visionPackageOf(`${process.platform}-${process.arch}`);
export const visionFolder = installedPackages().has(vision)
  ? await installedPackages().open(vision, tmpdir())
  : undefined;
export const never = new AbortController().signal;

export function scratchDirectory() {
  const path = mkdtempSync(join(tmpdir(), "berth-llama-"));
  return { path, [Symbol.dispose]: () => rmSync(path, { recursive: true, force: true }) };
}

/** `extras` maps a role to one more file. */
export function modelAt(path, extras = {}) {
  const files = Object.entries({ weights: path, ...extras }).map(([role, file]) => ({
    role,
    path: relative("/", file),
    size: statSync(file).size,
  }));
  const id = `sha256:${createHash("sha256").update(JSON.stringify(files)).digest("hex")}`;
  return { id, name: basename(path), format: "gguf", directory: "/", files };
}

export function contextFor(model, { options, ...overrides } = {}) {
  return {
    platform: `${process.platform}-${process.arch}`,
    dataDirectory: tmpdir(),
    signal: never,
    model: typeof model === "string" ? modelAt(model) : model,
    contextSize: 2048,
    slots: 2,
    threads: 1,
    memory: { ramBytes: 0, vramBytes: 0 },
    options: { ...DEFAULT_OPTIONS, gpu: "off", ...options },
    ...overrides,
  };
}

export async function load(model, overrides) {
  const engine = await backend.load(contextFor(model, overrides));
  const withSignal = ["embed", "rerank", "tokenize", "countTokens"]
    .filter((method) => engine[method])
    .map((method) => [method, (request, signal = never) => engine[method](request, signal)]);
  return { ...engine, ...Object.fromEntries(withSignal), [Symbol.asyncDispose]: () => engine.close() };
}

export const say = (role, text) => ({ role, content: [{ type: "text", text }] });
export const chat = (...messages) => ({
  type: "chat",
  messages: messages.map((message) => (typeof message === "string" ? say("user", message) : message)),
});

/** Greedy unless told otherwise. `input` may be a text, token IDs, or a whole input. */
export function requestFor(input, { sampling, ...settings } = {}) {
  return {
    input: input.type ? input : { type: "text", prompt: input },
    maxTokens: 8,
    sampling: { temperature: 0, ...sampling },
    ...settings,
  };
}

export async function ask(engine, input, settings, onPart = () => {}) {
  const parts = [];
  for await (const part of engine.generate(requestFor(input, settings), never)) {
    parts.push(part);
    onPart(part);
  }
  const text = parts.flatMap((part) => (part.type === "text" ? part.delta : [])).join("");
  const logprobs = parts.flatMap((part) => (part.type === "logprobs" ? part.tokens : []));
  return { ...parts.at(-1), ...parts.at(-1).usage, text, logprobs, parts };
}

/** Token IDs of printable characters in a tiny model. Each seed gives another run. */
export function noise(length, seed) {
  return Array.from(
    { length },
    (_, index) => 270 + (createHash("md5").update(`${seed}:${index}`).digest()[0] % 100),
  );
}

/** Settings under which an answer's log probabilities fingerprint the state that it came from. */
export const TRACED = { logprobs: { top: 0 }, sampling: { ignoreEos: true } };

/** The largest gap between two answers' log probabilities; infinite if their tokens differ. */
export function distance(a, b) {
  const tokens = ({ logprobs }) => JSON.stringify(logprobs.map(({ token }) => token));
  if (a.logprobs.length === 0 || tokens(a) !== tokens(b)) return Number.POSITIVE_INFINITY;
  return Math.max(...a.logprobs.map(({ logprob }, index) => Math.abs(logprob - b.logprobs[index].logprob)));
}

/** With these options a tiny model computes in 32 bits throughout, and batch shape moves it by under ROUNDING. */
export const EXACT = { cacheTypeK: "f32", cacheTypeV: "f32", flashAttention: "off" };
export const ROUNDING = 1e-3;
