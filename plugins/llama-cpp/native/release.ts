import { COMMON, RELEASES } from "./releases.generated.ts";

const PLATFORM = `${process.platform}-${process.arch}`;

// BERTH_TEST_RELEASE lets Linux run the release that another target is pinned to.
const chosen =
  RELEASES.find(({ name }) => name === process.env.BERTH_TEST_RELEASE) ??
  RELEASES.find(({ platforms }) => platforms.some((platform) => platform === PLATFORM)) ??
  RELEASES[0];

/** The llama.cpp release that this platform is pinned to. Its types admit only what every release has. */
export const RELEASE = {
  name: chosen.name as string,
  /** The version of node-llama-cpp that holds it. */
  packageVersion: chosen.packageVersion as string,
  /** As GGUF names them. */
  architectures: `${COMMON.architectures} ${chosen.architectures}`.trim().split(/\s+/),
  /** The exported name of each function that is C++. */
  symbols: { ...COMMON.symbols, ...chosen.symbols },
  structs: { ...COMMON.structs, ...chosen.structs },
  constants: { ...COMMON.constants, ...chosen.constants },
};
