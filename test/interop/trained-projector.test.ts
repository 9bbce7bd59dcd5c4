// BERTH_TEST_SMOLVLM names a folder with HuggingFaceTB/SmolVLM-256M-Instruct as llama.cpp's convert_hf_to_gguf.py
// writes it, with and without --mmproj. BERTH_TEST_COMMAND may name another Berth, such as an installed package's.
import { expect, test } from "bun:test";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { llamaCppSource } from "../../bin/build/packages.ts";
import { Sandbox } from "../support/berth.ts";
import { startPeer } from "../support/peer.ts";

const { BERTH_PEER: program, BERTH_TEST_SMOLVLM: folder, BERTH_TEST_COMMAND: command } = process.env;

test.skipIf(!program || !folder)(
  "SmolVLM describes a picture as it does on llama-server (needs BERTH_PEER and BERTH_TEST_SMOLVLM)",
  async () => {
    const fileOf = (pattern) =>
      join(
        folder,
        readdirSync(folder).find((name) => pattern.test(name)),
      );
    const [weights, projector] = [fileOf(/^SmolVLM.*gguf$/), fileOf(/^mmproj-SmolVLM.*gguf$/)];
    // The front page of a newspaper, on the day after the first landing on the Moon.
    const picture = readFileSync(join(llamaCppSource(), "tools/mtmd/test-1.jpeg")).toString("base64");
    const content = [
      { type: "image_url", image_url: { url: `data:image/jpeg;base64,${picture}` } },
      { type: "text", text: "Describe this picture." },
    ];
    const chat = { model: "vlm", messages: [{ role: "user", content }], temperature: 0, max_tokens: 24 };

    await using box = new Sandbox({ BERTH_CONTEXT_SIZE: "2048" });
    if (command) box.command = [command];
    await box.ok(["package", "--gguf", weights, "--mmproj", projector, "vlm"]);
    const ours = await (await (await box.serve()).post("/v1/chat/completions", chat)).json();
    await using peer = await startPeer(program, weights, ["--mmproj", projector, "-c", 2048]);
    const theirs = await peer.post("/v1/chat/completions", chat);

    console.log(ours.choices[0].message.content);
    expect(ours.usage.prompt_tokens).toBe(theirs.usage.prompt_tokens);
    expect(ours.choices[0].message.content.trim()).toBe(theirs.choices[0].message.content.trim());
    expect(ours.choices[0].message.content).toMatch(/newspaper|moon/i);
  },
  600_000,
);
