import type { BackendReport } from "../../api/runner/backend-routes.ts";
import { defineCommand } from "../command.ts";
import { noticeWarning, printJson, printTable } from "../output.ts";

function noteOn({ name, state, installable, detail, accelerator }: BackendReport): string {
  if (state === "not-installed" && installable)
    return `${detail ? `${detail}; ` : ""}run "berth backend install ${name}"`;
  return [accelerator?.name, detail].filter(Boolean).join("; ");
}

export default defineCommand({
  examples: ["berth backend ls", "berth backend ls --json"],
  flags: { json: { type: "boolean", description: "Print JSON, with each backend's options and flags" } },
  async run({ flags, connect }) {
    const reports = await (await connect()).json<BackendReport[]>("GET", "/engines/_backends");
    if (flags.json) return printJson(reports);
    printTable(
      ["NAME", "FORMATS", "STATE", "VERSION", "SANDBOX", "NOTE"],
      reports.map((report) => {
        const { name, formats, state, version = "" } = report;
        return [
          name,
          formats.join(", "),
          state.replace("-", " "),
          version,
          report.sandbox?.state ?? "",
          noteOn(report),
        ];
      }),
    );
    for (const { name, gpuWarning } of reports) if (gpuWarning) noticeWarning(`${name}: ${gpuWarning}`);
  },
});
