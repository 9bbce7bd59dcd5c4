import { messageOf } from "../../../spec/errors.ts";
import { defineCommand } from "../command.ts";
import { paint, plain, printJson } from "../output.ts";
import { checkConfig } from "./config-checks.ts";
import { checkDocker } from "./docker-checks.ts";
import type { Finding } from "./finding.ts";
import { checkHome } from "./home-checks.ts";
import { checkBackends, checkDisk, checkMemory, checkPort } from "./machine-checks.ts";
import { checkNodes } from "./node-checks.ts";
import { checkRelease } from "./restart.ts";

const COLOURS = { ok: "green", note: "dim", warning: "yellow", problem: "red" } as const;

export default defineCommand({
  details:
    "Checks config.yaml, the home's files, the GPU, sandbox, backends, memory, disk, port, nodes and Docker. Exits with 1 if Berth cannot work here.",
  flags: { json: { type: "boolean", description: "Print JSON" } },
  async run({ flags, config, builtins, findDaemon }) {
    const checks: Record<string, () => Promise<Finding[]>> = {
      config: () => checkConfig(config, builtins),
      home: () => checkHome(config),
      backends: async () => checkBackends(config, builtins, await findDaemon().catch(() => undefined)),
      memory: async () => checkMemory(config),
      disk: () => checkDisk(config.home),
      daemon: async () => checkRelease(await findDaemon()),
      port: async () => checkPort(config, await findDaemon()),
      nodes: async () => checkNodes(config, await findDaemon().catch(() => undefined)),
      docker: () => checkDocker(config),
    };
    const results = Object.entries(checks).map(([check, run]) =>
      run().catch((error: unknown): Finding[] => [
        { check, level: "problem", detail: "cannot be checked", fix: messageOf(error) },
      ]),
    );
    const findings = (await Promise.all(results)).flat();
    const daemon = await findDaemon().catch(() => undefined);
    if (daemon?.kind === "remote") {
      const detail = `is at ${daemon.address}, and all but its nodes is checked here, for ${config.home}`;
      findings.unshift({
        check: "daemon",
        level: "note",
        detail,
        fix: "To check that machine, run this there.",
      });
    }
    if (findings.some(({ level }) => level === "problem")) process.exitCode = 1;
    if (flags.json) return printJson(findings);

    const width = Math.max(...findings.map(({ check }) => check.length));
    for (const { check, level, detail, fix } of findings) {
      const label = paint(COLOURS[level], level.padEnd(7), process.stdout);
      process.stdout.write(`${label}  ${plain(`${check.padEnd(width)}  ${detail}`)}\n`);
      if (fix) process.stdout.write(`${" ".repeat(width + 11)}${plain(fix)}\n`);
    }
  },
});
