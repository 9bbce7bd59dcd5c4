// The entry point of `SideThread`. The build bundles it under this file's name.
import { parentPort, workerData } from "node:worker_threads";
import { BerthError } from "../../../sdk/index.ts";
import { createRenderer } from "./render.ts";
import type { Reply, SideTask, Tasks } from "./side-thread.ts";

const tasks: Tasks = {
  render: createRenderer(workerData).render,
  decodeImage: async (image) => (await import("../vision/decode.ts")).decodeImage(image),
};

parentPort?.on("message", async ({ name, argument }: SideTask) => {
  try {
    const result = await tasks[name](argument as never);
    parentPort?.postMessage(
      { result } satisfies Reply,
      "pixels" in result ? [result.pixels.buffer as ArrayBuffer] : [],
    );
  } catch (thrown) {
    const { code, message, details } = BerthError.from(thrown, "engine_failed");
    parentPort?.postMessage({ error: { code, message, details } } satisfies Reply);
  }
});
