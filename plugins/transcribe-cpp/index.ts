import { type Backend, defineBackend } from "../../sdk/index.ts";
import type { NativePackages } from "../llama-cpp/native-packages.ts";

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
    describe: async () => ({ capabilities: ["transcribe"] }),
    estimate: async (context) => (await hooks()).estimate(context),
    load: async (context) => (await hooks()).load(packages, context),
  });
}
