/** Thread placement, for answers, for prompts, and for a draft model under both of its spellings. */
const CPU_FLAGS = ["threads", "cpu-mask", "cpu-range", "cpu-strict", "prio", "poll"].flatMap((name) =>
  [name, `${name}-batch`].flatMap((flag) => [`--${flag}`, `--${flag}-draft`, `--spec-draft-${flag}`]),
);

const NGRAM_FLAGS = [
  ...["n-min", "n-max", "n-match"].map((size) => `--spec-ngram-mod-${size}`),
  ...["simple", "map-k", "map-k4v"].flatMap((kind) =>
    ["size-n", "size-m", "min-hits"].map((size) => `--spec-ngram-${kind}-${size}`),
  ),
];

const OTHER_FLAGS = {
  threads: "-tb -C -Cr -Cb -Crb -td -tbd -Cd -Crd -Cbd --threads-http",
  memory: `--fit -fit --fit-target -fitt --fit-ctx -fitc --kv-offload --no-kv-offload --repack --no-repack --no-host
    --direct-io -dio --no-direct-io -ndio --op-offload --no-op-offload --check-tensors --kv-unified -kvu`,
  scheduling: `--no-cont-batching -nocb --warmup --cache-reuse --slot-prompt-similarity -sps --backend-sampling -bs
    --timeout -to --sleep-idle-seconds --perf`,
  // Guesses are checked, so these change only how fast an answer comes.
  speculation: `--spec-draft-override-tensor --override-tensor-draft -otd --spec-draft-cpu-moe --cpu-moe-draft -cmoed
    --spec-draft-n-cpu-moe --spec-draft-ncmoe --n-cpu-moe-draft -ncmoed --spec-draft-n-min --draft-n-min --draft-min
    --spec-draft-p-split --draft-p-split --spec-draft-backend-sampling --no-spec-draft-backend-sampling
    --spec-draft-device --device-draft -devd --gpu-layers-draft --n-gpu-layers-draft -ngld --spec-draft-type-k
    --cache-type-k-draft -ctkd --spec-draft-type-v --cache-type-v-draft -ctvd --ctx-size-draft -cd`,
  // These adjust what no flag here can turn on: context shifting, LoRA adapters and llama-server's own pages.
  inert: "--keep --lora-init-without-apply --webui --webui-config --props --slots",
  vllm: "--swap-space --use-v2-block-manager",
};

/**
 * Runtime flags of Docker Model Runner that cannot change an answer. A backend that has one is preferred, and any
 * other runs the model without it.
 */
export const TUNING_FLAGS: ReadonlySet<string> = new Set([
  ...CPU_FLAGS,
  ...NGRAM_FLAGS,
  ...Object.values(OTHER_FLAGS).flatMap((flags) => flags.split(/\s+/)),
]);
