import { visionPackageOf } from "../../../plugins/llama-cpp/vision/files.ts";
import type { EmbeddedPackage } from "../../embedded-packages.ts";
import { canCompile, compiledPackage, type Recipe } from "../zig/package.ts";
import { compileVision } from "./compile.ts";

/** What reads images: libmtmd and the decoders. */
export async function visionPackage(
  platform: string,
  release: string,
  compiles: boolean,
): Promise<EmbeddedPackage | undefined> {
  const recipe: Recipe = {
    name: visionPackageOf(platform, release),
    release,
    folder: import.meta.dirname,
    pins: ["node-llama-cpp", "@jsquash/webp"],
    compile(zig, scratch, out) {
      console.error(`Compiling image input for ${platform}, once. It takes a minute or two.`);
      return compileVision(platform, release, zig, scratch, out);
    },
  };
  const vision = await compiledPackage(recipe, compiles);
  if (!vision) {
    const tools = canCompile() ? "" : "With pip and git, ";
    console.error(`This build takes no images. ${tools}"npm run build" adds image input.`);
  }
  return vision;
}
