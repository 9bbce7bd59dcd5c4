import { expect, test } from "bun:test";
import { join } from "node:path";
import * as sdk from "../../sdk/index.ts";
import { ROOT } from "../support/berth.ts";
import { STAND_IN, say, Workshop } from "../support/stand-in.ts";

test("the SDK's exports change only on purpose, since each must last", () => {
  expect(Object.keys(sdk).sort()).toEqual([
    "BerthError",
    "CONTRACT_VERSION",
    "EXPERTS_WINDOW",
    "SMALLEST_WINDOW",
    "USEFUL_WINDOW",
    "decideByLabels",
    "defineBackend",
    "findPython",
    "grownSize",
    "installPython",
    "largestFitting",
    "leastSize",
    "openAiEngine",
    "ramTakenOn",
    "readGguf",
    "readSafetensors",
    "splitPlan",
    "startServer",
    "tokensOf",
    "uninstallPython",
    "wholePlan",
  ]);
});

test.each(["node", "deno"])(
  "the server helpers run on %s",
  async (runtime) => {
    using workshop = new Workshop();
    const source = join(workshop.directory, "use.ts");
    await Bun.write(
      source,
      `import { openAiEngine, startServer } from ${JSON.stringify(join(ROOT, "sdk/index.ts"))};
    const { signal } = new AbortController();
    const command = ({ socket }) => [...${JSON.stringify(STAND_IN)}, "--uds", socket];
    const server = await startServer({ name: "Stand-in", command, signal });
    const engine = await openAiEngine(server, { model: "m", contextSize: 9, capabilities: ["generate"], settings: [] });
    for await (const part of engine.generate(${JSON.stringify(say("hi"))}, signal)) console.log(part.delta ?? part.type);
    for await (const part of engine.generate(${JSON.stringify(say("go on"))}, signal)) break;
    while ((await server.json("/state")).left === 0);
    await engine.close();`,
    );
    // Node 20 reads no TypeScript.
    const bundle = join(workshop.directory, "use.mjs");
    await Bun.write(bundle, (await Bun.build({ entrypoints: [source], target: "node" })).outputs[0]);
    const command =
      runtime === "node" ? ["node", bundle] : [join(ROOT, "node_modules/deno/deno"), "run", "-A", bundle];
    const env = { ...process.env, DENO_DIR: workshop.dataDirectory, DENO_NO_UPDATE_CHECK: "1" };
    const child = Bun.spawn(command, { env, stderr: "ignore", timeout: 50_000 });
    expect(await child.stdout.text()).toBe("start\nHé\nllo\nfinish\n");
    expect(await child.exited).toBe(0);
  },
  60_000,
);
