import { headSize, type RopeConfig, type TextConfig } from "./config.ts";
import { bytesOf, float, type Metadata, type OutputTensor } from "./gguf-writer.ts";
import { requireSetting } from "./unconvertible.ts";

const DEFAULT_BASE = 10_000;

/** The rotary settings of the layers that see the whole context, in whichever way config.json spells them. */
export function ropeOf(config: TextConfig): RopeConfig & { kind: string; base: number; dimensions: number } {
  const rope = config.rope_scaling ?? config.rope_parameters?.full_attention ?? config.rope_parameters ?? {};
  const current = config.rope_parameters?.full_attention ?? config.rope_parameters;
  const share = rope.partial_rotary_factor ?? config.partial_rotary_factor ?? 1;
  return {
    ...rope,
    kind: rope.rope_type ?? rope.type ?? "default",
    base: rope.rope_theta ?? current?.rope_theta ?? config.rope_theta ?? DEFAULT_BASE,
    dimensions: Math.floor(headSize(config) * share),
  };
}

/** `alsoKinds` are the kinds of scaling that the family applies in some other way. */
export function ropeMetadata(config: TextConfig, alsoKinds: readonly string[] = []): Metadata {
  const rope = ropeOf(config);
  const { kind, factor } = rope;
  const plain = { "rope.freq_base": float(rope.base), "rope.dimension_count": rope.dimensions };
  // Dynamic scaling changes nothing until a text is longer than the context that is recorded.
  if (["default", "dynamic", ...alsoKinds].includes(kind)) return plain;
  requireSetting(["linear", "yarn"].includes(kind) && factor != null, "RoPE scaling", kind);
  const scaled = { ...plain, "rope.scaling.type": kind, "rope.scaling.factor": float(factor) };
  return kind === "linear" ? scaled : { ...scaled, ...yarnMetadata(config, rope, factor ?? 1) };
}

function yarnMetadata(config: TextConfig, rope: RopeConfig, factor: number): Metadata {
  requireSetting((rope.beta_fast ?? 32) === 32, "YaRN beta_fast", rope.beta_fast);
  requireSetting((rope.beta_slow ?? 1) === 1, "YaRN beta_slow", rope.beta_slow);
  requireSetting(rope.truncate !== false, "YaRN truncate", rope.truncate);
  const original = rope.original_max_position_embeddings ?? config.max_position_embeddings;
  const gain = (scale = 1): number => 1 + 0.1 * scale * Math.log(factor);
  const implied =
    rope.mscale && rope.mscale_all_dim ? gain(rope.mscale) / gain(rope.mscale_all_dim) : undefined;
  const wanted = rope.attention_factor ?? implied;
  return {
    context_length: Math.max(config.max_position_embeddings, Math.floor(original * factor)),
    "rope.scaling.original_context_length": original,
    // llama.cpp applies YaRN's usual gain by itself, and this on top of it.
    "rope.scaling.attn_factor": wanted === undefined ? undefined : float(wanted / gain()),
  };
}

/** Llama 3's scaling, as the divisor of each frequency: 1 for short waves, `factor` for long ones. */
export function llama3Frequencies(config: TextConfig): OutputTensor[] {
  const rope = ropeOf(config);
  if (rope.kind !== "llama3") return [];
  const [factor, low, high] = [rope.factor ?? 8, rope.low_freq_factor ?? 1, rope.high_freq_factor ?? 4];
  const divisors = Float32Array.from({ length: rope.dimensions / 2 }, (_, pair) => {
    const wavelength = 2 * Math.PI * rope.base ** ((2 * pair) / rope.dimensions);
    const turns = (rope.original_max_position_embeddings ?? 8192) / wavelength;
    const kept = turns <= low ? 0 : Math.min(1, (turns - low) / (high - low));
    return 1 / (kept + (1 - kept) / factor);
  });
  return [
    { name: "rope_freqs.weight", shape: [divisors.length], type: "F32", pieces: () => [bytesOf(divisors)] },
  ];
}
