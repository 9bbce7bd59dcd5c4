import { buffer } from "node:stream/consumers";
import { type Attachment, readAttachment } from "../../../spec/attachment.ts";
import { BerthError } from "../../../spec/errors.ts";
import { defined } from "../../../spec/objects.ts";
import { defineCommand } from "../command.ts";
import { notice, noticeWarning, printJson } from "../output.ts";
import { messageContent } from "./chat/attachments.ts";
import { Draft } from "./chat/draft.ts";
import { printReply } from "./chat/reply.ts";
import type { ChatSession } from "./chat/session.ts";
import { warnOfUnknownBackends } from "./config-warnings.ts";
import { draw } from "./draw.ts";
import { obtainModel, preload } from "./obtain-model.ts";
import { waitBar } from "./wait-bar.ts";

const STDIN_HINT_MS = 5000;

async function readPiped(): Promise<Attachment | undefined> {
  if (process.stdin.isTTY) return undefined;
  const hint = setTimeout(
    () => notice("Waiting for piped input to end. Add </dev/null if there is none."),
    STDIN_HINT_MS,
  );
  const bytes = await buffer(process.stdin).finally(() => clearTimeout(hint));
  const piped = readAttachment("the piped input", bytes);
  if (piped.kind === "image") return piped;
  if (piped.note) noticeWarning(`${piped.name} ${piped.note}.`);
  return piped.text.trim() === "" ? undefined : { ...piped, text: piped.text.trimEnd() };
}

/** The prompt for a model that takes only text. */
function textPrompt(typed: string, piped: Attachment | undefined): string {
  if (piped?.kind === "image")
    throw new BerthError("invalid_request", "The piped input is an image, and this model takes only text.");
  return [typed, piped?.text].filter(Boolean).join("\n\n");
}

function refuse(flags: Readonly<Record<string, unknown>>, names: readonly string[], what: string): void {
  const given = names.find((name) => flags[name] !== undefined);
  if (given) throw new BerthError("invalid_request", `--${given} does not apply to ${what}. Leave it out.`);
}

export default defineCommand({
  usage: "MODEL [PROMPT...]",
  details:
    "MODEL is a name, which is pulled if it is missing, or the path of a .gguf file. With no prompt it opens\n" +
    "a chat. Piped input follows the prompt, and @FILE in the prompt brings in a file, an image or audio.",
  examples: [
    'berth run smollm2 "Why is the sky blue?"',
    'git diff | berth run smollm2 "Review this"',
    'berth run IMAGE_MODEL "a cat" -o cat.png',
    "berth run hf.co/openai/whisper-tiny @talk.mp3",
  ],
  flags: {
    detach: { type: "boolean", short: "d", description: "Only load the model" },
    system: { type: "string", valueHint: "TEXT", description: "System prompt" },
    temperature: { type: "number", description: "0 always picks the likeliest token" },
    "max-tokens": { type: "integer", description: "Longest answer" },
    seed: { type: "integer", description: "Makes sampling repeatable" },
    "no-think": { type: "boolean", description: "Turn reasoning off" },
    output: {
      type: "string",
      short: "o",
      valueHint: "FILE",
      description: "Where an image model saves its PNG",
    },
    size: { type: "string", valueHint: "WxH", description: "Size of the image (default 512x512)" },
    steps: { type: "integer", description: "Denoising steps of the image" },
    language: { type: "string", valueHint: "CODE", description: "The language of the audio, such as de" },
    translate: { type: "boolean", description: "Write the audio down in English" },
    debug: { type: "boolean", description: "Print token counts and speed, also in a pipe" },
    color: {
      type: "string",
      choices: ["auto", "yes", "no"],
      description: "no turns colour off, as NO_COLOR does",
    },
  },
  async run({ args: [given = "", ...words], flags, config, builtins, startDaemon }) {
    if (flags.color === "no") process.env.NO_COLOR = "1";
    await warnOfUnknownBackends(config, builtins);
    const client = await startDaemon();
    const obtained = await obtainModel(client, config.home, given);
    const { name: model, capabilities } = obtained;
    if (flags.detach) {
      using _bar = waitBar(client, model);
      return await preload(client, model);
    }

    if (capabilities.includes("transcribe") && !capabilities.includes("generate")) {
      refuse(
        flags,
        ["system", "max-tokens", "seed", "no-think", "output", "size", "steps"],
        "a speech model",
      );
      const { language, translate, temperature } = flags;
      const { printTranscripts } = await import("./transcribe.ts");
      return printTranscripts(client, { model, words, language, translate, temperature });
    }
    refuse(flags, ["language", "translate"], "a model that is not for speech");

    const [typed, piped] = [words.join(" "), await readPiped()];
    const hasPrompt = typed !== "" || piped !== undefined;
    const canChat = capabilities.includes("generate");
    if (!hasPrompt && !(canChat && process.stdin.isTTY)) {
      throw new BerthError("invalid_request", `Give a prompt: berth run ${given} "…", or pipe one in.`);
    }

    if (!canChat)
      refuse(flags, ["system", "temperature", "max-tokens", "no-think"], "a model that does not chat");
    if (capabilities.includes("image") && (flags.output !== undefined || !canChat)) {
      if (flags.output === undefined)
        throw new BerthError(
          "invalid_request",
          `${given} makes images. Say where to save it, with -o FILE.png.`,
        );
      const prompt = textPrompt(typed, piped);
      return draw(
        client,
        { model, prompt, size: flags.size, num_inference_steps: flags.steps, seed: flags.seed },
        flags.output,
      );
    }
    refuse(flags, ["output", "size", "steps"], "a model that does not make images");
    if (!canChat) {
      const json = { model, input: textPrompt(typed, piped) };
      const { data } = await client.json<{ data: { embedding: number[] }[] }>("POST", "/v1/embeddings", {
        json,
      });
      return printJson(data[0]?.embedding, 0);
    }

    const session: ChatSession = {
      client,
      home: config.home,
      model: obtained,
      system: flags.system,
      parameters: defined({
        temperature: flags.temperature,
        seed: flags.seed,
        num_predict: flags["max-tokens"],
      }),
      effort: flags["no-think"] ? "none" : undefined,
      showsFigures: flags.debug ?? (!hasPrompt || process.stdout.isTTY === true),
      keepsHistory: true,
      turns: [],
    };
    if (hasPrompt) {
      await printReply(session, {
        role: "user",
        content: messageContent(Draft.typed(typed), obtained, piped),
      });
      return;
    }
    await (await import("./chat/conversation.ts")).chat(session);
    // The preload may still be waiting.
    process.exit(0);
  },
});
