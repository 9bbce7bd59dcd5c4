import { createHash, randomUUID } from "node:crypto";
import { join } from "node:path";
import {
  type Engine,
  type GenerateRequest,
  type LoadContext,
  type OpenAiBody,
  openAiEngine,
  type Server,
  type ServerAddress,
  startServer,
} from "../../sdk/index.ts";
import { type Checkpoint, checkpointDirectory, readCheckpoint } from "../shared/checkpoint.ts";
import { flagArguments, optional } from "../shared/options.ts";
import { fullSettings } from "../shared/settings.ts";
import { vllmTokenizer } from "../shared/tokenizer.ts";
import { capabilitiesOf } from "./model.ts";
import { type CommonSpecs, PASSED } from "./options.ts";
import { checkedOverrides } from "./overrides.ts";
import { parsersFor } from "./parsers.ts";

/** What differs between Linux and Apple silicon. */
export interface VllmEdition {
  name: string;
  python: string;
  /** Python's arguments that run the `vllm` command, if they are not the usual ones. */
  entry?: string[];
  args: string[];
  env: Record<string, string | undefined>;
}

const SERVED_NAME = "model";
const DRAFT_TOKENS = 3;

/** A `headless` one only works for another machine's vLLM, and has no API to wait for. */
export async function startVllm(
  context: LoadContext<CommonSpecs>,
  launch: VllmEdition,
  { headless = false } = {},
): Promise<Server> {
  const checkpoint = await readCheckpoint(context.model);
  return startServer({
    name: launch.name,
    healthPath: headless ? false : undefined,
    signal: context.signal,
    command: async (address) => [
      ...[launch.python, ...(launch.entry ?? ["-m", "vllm.entrypoints.cli.main"]), "serve"],
      ...(await serveArguments(context, checkpoint, address)),
      ...launch.args,
      ...(headless ? ["--headless"] : []),
    ],
    env: {
      // vLLM compiles kernels with programs, such as ninja, that sit beside its Python.
      PATH: `${join(launch.python, "..")}:${process.env.PATH ?? ""}`,
      VLLM_NO_USAGE_STATS: "1",
      // Left out, vLLM looks for the machine's outside address and listens on it.
      VLLM_HOST_IP: "127.0.0.1",
      GLOO_SOCKET_IFNAME: context.platform.startsWith("darwin") ? "lo0" : "lo",
      VLLM_CACHE_ROOT: join(context.cacheDirectory ?? context.dataDirectory, "cache"),
      // It makes this folder even when it keeps no statistics.
      VLLM_CONFIG_ROOT: join(context.cacheDirectory ?? context.dataDirectory, "config"),
      ...launch.env,
    },
  });
}

export async function serve(context: LoadContext<CommonSpecs>, launch: VllmEdition): Promise<Engine> {
  const capabilities = capabilitiesOf(await readCheckpoint(context.model), context.options);
  const server = await startVllm(context, launch);
  const settings = fullSettings(capabilities);
  const { contextSize } = context;
  return openAiEngine(server, {
    model: SERVED_NAME,
    contextSize,
    capabilities,
    settings,
    adaptBody,
    ...vllmTokenizer(server),
  });
}

async function serveArguments(
  context: LoadContext<CommonSpecs>,
  checkpoint: Checkpoint,
  { socket, directory }: ServerAddress,
): Promise<string[]> {
  const { options } = context;
  const { tool, reasoning } = parsersFor(checkpoint.template, options);
  const generating = [
    "--enable-prompt-tokens-details",
    ...optional("--chat-template", checkpoint.templatePath),
    ...(tool ? ["--enable-auto-tool-choice", "--tool-call-parser", tool] : []),
    ...optional("--reasoning-parser", reasoning),
    ...optional("--speculative-config", await speculation(context, directory)),
  ];
  return [
    await checkpointDirectory(checkpoint, join(directory, "model")),
    ...["--uds", socket, "--served-model-name", SERVED_NAME, "--disable-uvicorn-access-log"],
    ...["--max-model-len", String(context.contextSize)],
    ...["--max-num-seqs", String(context.slots)],
    ...(checkpoint.task === "generate" ? generating : ["--runner", "pooling"]),
    ...optional("--hf-overrides", checkedOverrides(options.hfOverrides)),
    ...flagArguments(PASSED, options),
  ];
}

async function speculation(
  { draft }: LoadContext<CommonSpecs>,
  directory: string,
): Promise<string | undefined> {
  if (!draft) return undefined;
  const model = await checkpointDirectory(await readCheckpoint(draft.model), join(directory, "draft"));
  return JSON.stringify({ model, num_speculative_tokens: draft.maxTokens ?? DRAFT_TOKENS });
}

function adaptBody(body: OpenAiBody, request: GenerateRequest): OpenAiBody {
  const { input } = request;
  const forced =
    input.type === "chat" && (input.toolChoice === "required" || typeof input.toolChoice === "object");
  // vLLM holds a call's arguments to the schema only for a strict tool.
  const strictTools =
    forced && input.tools?.map((tool) => ({ type: "function", function: { ...tool, strict: true } }));
  return { ...body, tools: strictTools || body.tools, cache_salt: cacheSalt(request) };
}

/** vLLM shares cached blocks only between requests with the same salt. */
function cacheSalt({ cachePrompt, cacheScope }: GenerateRequest): string | undefined {
  if (cachePrompt === false) return randomUUID();
  return cacheScope ? createHash("sha256").update(cacheScope).digest("hex") : undefined;
}
