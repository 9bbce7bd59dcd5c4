import * as v from "valibot";
import type { ImagePart } from "../../../sdk/index.ts";
import { defined } from "../../../spec/objects.ts";
import { unixSeconds } from "../common/answer.ts";
import { OptionalModel, withModel } from "../common/default-model.ts";
import {
  between,
  integer,
  invalid,
  maybe,
  Name,
  refuseSettings,
  Seed,
  unsupported,
} from "../common/fields.ts";
import { sseFrame } from "../http/stream.ts";
import { eventStream } from "./dialect.ts";

/** As in OpenAI's API and Docker Model Runner. */
const MAX_IMAGES = 10;
/** Diffusion schedules have 1000 training steps, so more cannot be taken. */
const MAX_STEPS = 1000;
/** Twice what the largest open models are trained for. */
const MAX_SIDE = 4096;
const DEFAULT_SIZE = "512x512";

const Body = v.looseObject({
  model: OptionalModel,
  prompt: Name,
  negative_prompt: maybe(v.string()),
  n: maybe(integer(1, MAX_IMAGES)),
  size: maybe(v.string()),
  num_inference_steps: maybe(integer(1, MAX_STEPS)),
  guidance_scale: maybe(between(0, 100)),
  seed: maybe(Seed),
  response_format: maybe(v.picklist(["b64_json", "url"])),
  stream: maybe(v.boolean()),
});

export const generateImages = withModel("image", Body, async (context, body) => {
  if (body.response_format === "url") throw unsupported("response_format url", "Ask for b64_json.");
  refuseSettings(body, { output_format: ["png"], background: ["auto", "opaque"] });
  const { width, height } = parseSize(body.size && body.size !== "auto" ? body.size : DEFAULT_SIZE);
  const request = defined({
    prompt: body.prompt,
    negativePrompt: body.negative_prompt || undefined,
    width,
    height,
    count: body.n ?? 1,
    steps: body.num_inference_steps,
    guidanceScale: body.guidance_scale,
    seed: body.seed,
  });
  const parts = context.inference.image({ model: body.model }, request);
  const facts = { size: `${width}x${height}`, output_format: "png", background: "opaque" };
  if (body.stream) return eventStream(frames(parts, facts), context);

  const data = [];
  for await (const part of parts)
    if (part.type === "image") data.push({ b64_json: part.png, seed: part.seed });
  return Response.json({ created: unixSeconds(), ...facts, data });
});

function parseSize(size: string): { width: number; height: number } {
  const [width = 0, height = 0] = /^(\d+)x(\d+)$/i.exec(size)?.slice(1).map(Number) ?? [];
  if (Math.min(width, height) < 1 || Math.max(width, height) > MAX_SIDE) {
    throw invalid("size", `must be WIDTHxHEIGHT, such as ${DEFAULT_SIZE}, with sides of at most ${MAX_SIDE}`);
  }
  return { width, height };
}

async function* frames(parts: AsyncIterable<ImagePart>, facts: object): AsyncGenerator<string> {
  for await (const part of parts) {
    const event =
      part.type === "progress"
        ? { type: "image_generation.progress", step: part.step, total_steps: part.totalSteps }
        : {
            type: "image_generation.completed",
            b64_json: part.png,
            seed: part.seed,
            created_at: unixSeconds(),
            quality: "auto",
            ...facts,
          };
    yield sseFrame(event, event.type);
  }
}
