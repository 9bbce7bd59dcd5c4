import type { Family } from "./families/family.ts";
import type { SourceTensor } from "./tensor-data.ts";
import { Unconvertible } from "./unconvertible.ts";

/** What wraps a text model's modules: its task's class, a model that also takes images, or PEFT. */
const WRAPPERS = /^(?:(?:base_model|model|language_model|bert|roberta|encoder)\.)+/;
/** Parts that text does not pass through, and tables that llama.cpp works out for itself. */
const UNUSED =
  /^(?:visual|vision_tower|multi_modal_projector|cls|lm_head\.(?:dense|layer_norm|decoder))\.|\.(?:inv_freq|position_ids|token_type_ids)$|^lm_head\.bias$/;
/** The oldest BERT checkpoints call a norm's weight and bias gamma and beta. */
const ENDINGS: Readonly<Record<string, string>> = { gamma: "weight", beta: "bias" };

/** A tensor of the GGUF file, and those of the checkpoint that it is made of. */
export interface NamedTensor {
  /** Such as `blk.3.attn_q.weight`. */
  name: string;
  /** Such as `attn_q`. */
  part: string;
  /** One, or one for each expert. */
  sources: SourceTensor[];
  /** That of the sources, after the number of experts if they are stacked. */
  shape: number[];
}

/** Gives a checkpoint's tensors their GGUF names, in a fixed order. Draft heads are numbered from `layers`. */
export function nameTensors(family: Family, tensors: readonly SourceTensor[], layers: number): NamedTensor[] {
  const places = tensors.flatMap((source) => {
    const place = placeOf(family, source.name, layers);
    return place ? [{ ...place, source }] : [];
  });
  places.sort((a, b) => a.layer - b.layer || (a.name < b.name ? -1 : Number(a.name > b.name)));
  return [...Map.groupBy(places, ({ name }) => name)].map(([name, group]) => {
    const members = group.toSorted((a, b) => (a.expert ?? 0) - (b.expert ?? 0));
    const { part, expert, source } = members[0] as (typeof group)[number];
    const isWhole = members.every(
      (member, index) => (member.expert ?? 0) === index && `${member.source.shape}` === `${source.shape}`,
    );
    if (!isWhole) throw new Unconvertible(`its tensors like ${source.name} are repeated, missing or unequal`);
    const shape = expert === undefined ? source.shape : [members.length, ...source.shape];
    return { name, part, shape, sources: members.map((member) => member.source) };
  });
}

/** Undefined for a tensor that is not needed. `layer` is -1 outside the layers. */
function placeOf(
  { modules }: Family,
  original: string,
  layers: number,
): { name: string; part: string; layer: number; expert?: number } | undefined {
  const bare = original.replace(WRAPPERS, "");
  if (UNUSED.test(bare)) return undefined;
  const [, module = "", ending] = /^(.*?)(?:\.(weight|bias|gamma|beta))?$/s.exec(bare) ?? [];
  const [number, expert] = (module.match(/(?<=\.)\d+(?=\.)/g) ?? []).map(Number);
  const pattern = module.replace(/^mtp\.(?=layers\.)/, "").replace(/(?<=\.)\d+(?=\.)/g, "#");
  const part = Object.hasOwn(modules, pattern) ? modules[pattern] : undefined;
  if (part === undefined)
    throw new Unconvertible(`llama.cpp has no place for its tensor ${original.slice(0, 200)}`);
  if (part === "") return undefined;
  const layer = module.startsWith("mtp.") ? layers + (number ?? 0) : (number ?? -1);
  // The experts of a layer, when they are one tensor, are a parameter with no ending in the checkpoint.
  const suffix = ending ? `.${ENDINGS[ending] ?? ending}` : part.endsWith("_exps") ? ".weight" : "";
  return { name: `${layer < 0 ? "" : `blk.${layer}.`}${part}${suffix}`, part, layer, expert };
}

/** The number of a GGUF tensor's layer, or -1 outside the layers. */
export function layerOf(name: string): number {
  return Number(/^blk\.(\d+)\./.exec(name)?.[1] ?? -1);
}
