import { VERSION } from "../../../version.ts";
import { defaultModel } from "../../common/default-model.ts";
import { targetFor } from "../../common/target.ts";
import type { RouteContext } from "../../http/route.ts";

/** What llama-server's clients read of a model: its window, its template and its defaults. Nothing is loaded. */
export async function props(context: RouteContext): Promise<Response> {
  const model = context.url.searchParams.get("model") || (await defaultModel(context, "generate"));
  const {
    contextSize,
    slots,
    capabilities,
    chatTemplate,
    sampling = {},
  } = await context.inference.profile(targetFor(context, model));
  const params = {
    temperature: sampling.temperature,
    top_k: sampling.topK,
    top_p: sampling.topP,
    min_p: sampling.minP,
    repeat_penalty: sampling.repeatPenalty,
    presence_penalty: sampling.presencePenalty,
    frequency_penalty: sampling.frequencyPenalty,
  };
  return Response.json({
    default_generation_settings: { n_ctx: contextSize, params },
    total_slots: slots,
    model_alias: model,
    // Clients show it as the model's name, and the store's folders are not theirs to know.
    model_path: model,
    modalities: { vision: capabilities.includes("vision"), audio: false },
    chat_template: chatTemplate ?? "",
    build_info: `berth-${VERSION}`,
  });
}
