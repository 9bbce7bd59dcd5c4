// The listings follow real repositories: ggml-org's gpt-oss, Unsloth's Gemma, and Stable Diffusion XL.
import { describe, expect, test } from "bun:test";
import { selectFiles } from "../../../core/distribution/huggingface/select.ts";
import { withRemoteFiles } from "../../../core/distribution/index.ts";
import { readGgufHeader } from "../../../spec/gguf/header.ts";
import { sampleSafetensors } from "../../support/artifacts.ts";
import { startFakeHub } from "../../support/fake-hub.ts";
import { sampleGguf } from "../../support/gguf-writer.ts";
import { failureOf, KiB, transferHome } from "../../support/transfer.ts";

const pick = (files, tag = "latest") => selectFiles("a/m", files, tag).paths;

test.each([
  ["tiny", "ggml-tiny.bin"],
  ["base.en", "ggml-base.en.bin"],
  ["large-v3", "ggml-large-v3.bin"],
  ["large-v3-turbo-q5_0", "ggml-large-v3-turbo-q5_0.bin"],
])("of whisper.cpp's files, the tag %s means %s", (tag, path) => {
  const names =
    "tiny tiny.en tiny-q5_1 base base.en base.en-q8_0 large-v3 large-v3-turbo large-v3-turbo-q5_0";
  const files = [...names.split(" ").map((name) => `ggml-${name}.bin`), "ggml-tiny-encoder.mlmodelc.zip"];
  expect(selectFiles("a/m", files, tag)).toMatchObject({ format: "whisper-bin", paths: [path] });
});

describe("a helper file", () => {
  const helpers = [
    "eagle3-m-Q8_0.gguf",
    "mtp-m-Q8_0.gguf",
    "dflash-m-Q8_0.gguf",
    "dspark-m-Q8_0.gguf",
    "MTP/m-Q8_0-MTP.gguf",
    "m-EAGLE3-Q8_0.gguf",
    "m-imatrix.gguf",
  ];
  test.each(helpers)("%s is never the model, and makes no tag ambiguous", (helper) => {
    const head = /mtp/i.test(helper) ? [helper] : [];
    expect(pick([helper, "m-BF16.gguf"])).toEqual(["m-BF16.gguf", ...head]);
    expect(pick([helper, "m-Q8_0.gguf"], "Q8_0")).toEqual(["m-Q8_0.gguf", ...head]);
    expect(() => pick([helper, "m-MXFP4.gguf"], "Q8_0")).toThrow("Choose one of: MXFP4.");
    expect(pick(["config.json", "model.safetensors", helper.replace("m-EAGLE3", "eagle3")])).toContain(
      "model.safetensors",
    );
  });

  test("is told from a whole model that has a head built in, or was made with a matrix", () => {
    expect(pick(["m-mtp-kl-Q8_0.gguf", "mtp-m-mtp-kl-Q8_0.gguf"], "Q8_0")[0]).toBe("m-mtp-kl-Q8_0.gguf");
    expect(pick(["m-IQ4_XS-imatrix.gguf", "m-Q8_0.gguf"])).toEqual(["m-IQ4_XS-imatrix.gguf"]);
  });

  test("that is an MTP head comes with the model, in 8 bits if there is a choice", () => {
    const heads = ["BF16", "Q4_0", "Q8_0"].map((type) => `MTP/m-${type}-MTP.gguf`);
    expect(pick([...heads, "m-Q4_K_M.gguf"])).toEqual(["m-Q4_K_M.gguf", heads[2]]);
  });

  test("alone is no model, though a draft head can be asked for by name", () => {
    expect(() => pick(["eagle3-m-Q8_0.gguf", "mmproj-F16.gguf"])).toThrow("as the tag: eagle3-m-Q8_0.");
    expect(pick(["eagle3-m-Q8_0.gguf", "m-Q8_0.gguf"], "eagle3-m-Q8_0")).toEqual(["eagle3-m-Q8_0.gguf"]);
  });
});

test.each([
  ["BF16 Q5_K_S IQ4_NL Q3_K_M", "IQ4_NL"],
  ["BF16 Q5_K_S Q8_0 Q3_K_M", "Q5_K_S"],
  ["F32 Q8_0 Q3_K_S Q3_K_L IQ3_M Q2_K", "Q3_K_L"],
  ["F16 MXFP4 Q8_0", "MXFP4"],
  ["BF16 F32 UD-Q8_K_XL", "UD-Q8_K_XL"],
  ["Q4_0_4_4 Q6_K", "Q6_K"],
  ["IQ4_XS Q4_0 UD-Q4_K_XL Q4_K_M Q5_K_M", "Q4_K_M"],
])("with no tag, of %s it is %s", (offered, chosen) => {
  expect(pick(offered.split(" ").map((name) => `m-${name}.gguf`))).toEqual([`m-${chosen}.gguf`]);
});

describe("a diffusers repository", () => {
  const weights = (paths) =>
    Object.fromEntries(paths.map((path, at) => [path, sampleSafetensors({ shape: [at + 1, 8] })]));
  const half = [
    "text_encoder/model.fp16-00001-of-00002.safetensors",
    "text_encoder/model.fp16-00002-of-00002.safetensors",
    "text_encoder/model.safetensors.index.fp16.json",
    "unet/diffusion_pytorch_model.fp16.safetensors",
  ];
  const full = ["text_encoder/model.safetensors", "unet/diffusion_pytorch_model.safetensors"];
  const always = ["model_index.json", "unet/config.json", "vae/diffusion_pytorch_model.safetensors"];
  const never = [
    "sd_xl_base_1.0.safetensors",
    "sd_xl_offset_example-lora_1.0.safetensors",
    "unet/diffusion_pytorch_model.non_ema.safetensors",
    "vae_1_0/diffusion_pytorch_model.fp16.safetensors",
    "unet-Q4_0.gguf",
  ];
  const part = ["diffusers", "Part"];
  const files = {
    ...weights([...half, ...full, ...always, ...never]),
    "model_index.json": JSON.stringify({ _class_name: "P", text_encoder: part, unet: part, vae: part }),
  };

  test.each([
    ["", half],
    [":fp16", half],
    [":fp32", full],
  ])("with the tag %p brings one variant of what the pipeline loads", async (tag, wanted) => {
    await using hub = await startFakeHub({ "a/xl": files });
    using berth = await transferHome({ env: { HF_ENDPOINT: hub.url } });
    expect((await berth.pull(`hf.co/a/xl${tag}`)).model.summary.format).toBe("diffusers");
    expect([...hub.served.keys()].sort()).toEqual([...wanted, ...always].sort());
  });

  test("lists its variants for a tag that it lacks", () => {
    expect(() => pick(Object.keys(files), "bf16")).toThrow("fp16, fp32.");
  });

  test("a dot in a checkpoint's name marks no variant", () => {
    const qwen = [
      "model.safetensors-00001-of-00001.safetensors",
      "mtp.safetensors",
      "model.safetensors.index.json",
    ];
    expect(pick(qwen)).toEqual(qwen);
  });
});

describe("a pasted address", () => {
  const model = (name) => sampleGguf({ metadata: { "general.name": name } });
  const main = { "m-Q4_K_M.gguf": model("usual"), "big one/m (x)-Q8_0.gguf": model("large") };
  const revisions = { "refs/pr/7": { "a/M": { "m-Q4_K_M.gguf": model("proposed") } } };

  test.each([
    ["https://huggingface.co/a/M/resolve/main/big%20one/m%20(x)-Q8_0.gguf?download=true", "large"],
    ["https://huggingface.co/a/M/tree/main/big%20one", "large"],
    ["https://huggingface.co/a/M/blob/refs%2Fpr%2F7/m-Q4_K_M.gguf", "proposed"],
    ["hf://a/M@refs/pr/7", "proposed"],
  ])("%s pulls, and then names the model", async (address, expected) => {
    await using hub = await startFakeHub({ "a/M": main }, { revisions });
    using berth = await transferHome({ env: { HF_ENDPOINT: hub.url } });
    const usual = await berth.pull("hf.co/a/M");
    const { model } = await berth.pull(address);
    expect(model.summary.gguf["general.name"]).toBe(expected);
    expect((await berth.store.get(address)).id).toBe(model.id);
    expect((await berth.store.get("hf.co/a/M")).id).toBe(usual.model.id);
  });

  test("a revision that is not there is named", async () => {
    await using hub = await startFakeHub({ "a/M": main });
    using berth = await transferHome({ env: { HF_ENDPOINT: hub.url } });
    expect((await failureOf(berth.pull("hf.co/a/M@v9"))).message).toContain("no a/M@v9 (Invalid rev id: v9)");
  });
});

test.each([[{}], [{ ignoreRange: true }], [{ maxRange: 100 * KiB }]])(
  "every quantisation is listed, and a header is read by range from a server with %j",
  async (fault) => {
    const tokens = Array.from({ length: 40_000 }, (_, index) => `token number ${index}`);
    const large = sampleGguf({ bytes: 4096 * KiB, metadata: { "tokenizer.ggml.tokens": tokens } });
    const files = {
      "m-Q4_0.gguf": large,
      "m-Q8_0.gguf": sampleGguf(),
      "m-F16-00001-of-00002.gguf": "unfinished",
    };
    await using hub = await startFakeHub({ "a/m": files });
    using berth = await transferHome({ env: { HF_ENDPOINT: hub.url } });
    hub.fault = () => fault;
    await withRemoteFiles(berth.config, "hf.co/a/m", berth.optionsOf(), async ({ chosen, variants }) => {
      expect(variants.map(({ name, files }) => [name, files[0].size])).toEqual([
        ["hf.co/a/m:Q4_0", large.length],
        ["hf.co/a/m:Q8_0", sampleGguf().length],
      ]);
      expect(chosen).toBe(variants[0]);
      const { reader } = chosen.files[0];
      expect((await readGgufHeader(reader)).arrayLengths["tokenizer.ggml.tokens"]).toBe(tokens.length);
      expect(await reader.read(large.length - 9, 9)).toEqual(large.subarray(-9));
    });
    if (!fault.ignoreRange) expect(hub.served.get("m-Q4_0.gguf")).toBeLessThan(large.length / 2);
  },
);
