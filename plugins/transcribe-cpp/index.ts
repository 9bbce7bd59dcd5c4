import { type Backend, defineBackend } from "../../sdk/index.ts";
import type { NativePackages } from "../shared/native/packages.ts";

export function transcribeCpp(packages: NativePackages): Backend {
  // The daemon reads the declaration and runs no hook, so it never pays for the engine's code.
  const hooks = () => import("./hooks.ts");
  return defineBackend({
    apiVersion: 1,
    name: "transcribe.cpp",
    description: "The built-in engine for speech to text",
    formats: [
      { name: "whisper-bin", priority: 10 },
      { name: "speech-gguf", priority: 10 },
      {
        name: "whisper-safetensors",
        priority: 10,
        converts: { to: "whisper-bin", revision: 1, headersOnly: true },
      },
    ],
    options: {
      gpu: {
        type: "string",
        choices: ["auto", "off"],
        default: "auto",
        description: "Whether to use a GPU, through Metal or Vulkan",
      },
    },
    needs: { server: "none", unpacks: true, programs: ["ffmpeg", "afconvert"] },
    probe: async (context) => (await hooks()).probe(packages, context),
    convert: async (context) => (await import("./checkpoint/convert.ts")).convertWhisper(context),
    // No request is measured in tokens. This is what Whisper can write for one passage.
    describe: async () => ({ capabilities: ["transcribe"], contextLength: 448 }),
    estimate: async (context) => (await hooks()).estimate(context),
    load: async (context) => (await hooks()).load(packages, context),
  });
}
