import { expect, spyOn, test } from "bun:test";
import { join } from "node:path";
import { Connections } from "../../../../core/cli/connections.ts";
import { packageLocalModel } from "../../../../core/cli/store/package-file.ts";
import { loadConfig } from "../../../../core/config/load.ts";
import { digestOf } from "../../../../spec/digest.ts";
import { scratchStore, writeTree } from "../../../support/artifacts.ts";
import { sampleGguf } from "../../../support/gguf-writer.ts";

test("a GGUF file is packaged again only when it has changed or its model is gone", async () => {
  using scratch = await scratchStore();
  const { store, home, folder } = scratch;
  await using connections = new Connections(await loadConfig({ BERTH_HOME: home }), []);
  const client = await connections.connect();
  const name = "My Model (1).Q4_K_M.gguf";
  const run = async () => store.get(await packageLocalModel(client, home, join(folder, name)));
  const weights = { digest: digestOf(sampleGguf()), size: sampleGguf().length };

  writeTree(folder, { [name]: sampleGguf() });
  const first = await run();
  expect(first.tags).toEqual(["docker.io/local/my-model-1-q4_k_m:latest"]);

  using commits = spyOn(Object.getPrototypeOf(store), "commit");
  expect([(await run()).id, commits.mock.calls.length]).toEqual([first.id, 0]);
  await store.remove(first.id);
  expect([(await run()).id, await store.hasBlob(weights)]).toEqual([first.id, true]);
  expect(commits).toHaveBeenCalledTimes(1);

  writeTree(folder, { [name]: sampleGguf({ seed: 2, bytes: 2048 }) });
  expect((await run()).id).not.toBe(first.id);
});
