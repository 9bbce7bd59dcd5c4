import { qualifyName } from "../../../spec/reference.ts";
import { describeSigner } from "../../../spec/signer.ts";
import { formatBytes } from "../../../spec/units.ts";
import { getModel, storedName } from "../../client/models.ts";
import { defineCommand } from "../command.ts";
import { print } from "../output.ts";

type Field = readonly [label: string, value: string | number | undefined];

/** A chat template runs to many lines, and `inspect` has it whole. */
const MAX_VALUE_LENGTH = 100;

export default defineCommand({
  usage: "MODEL",
  examples: ["berth show smollm2"],
  flags: {
    remote: { type: "boolean", short: "r", description: "Ask the registry, and download no weights" },
  },
  async run({ flags, args: [given = ""], connect }) {
    const client = await connect();
    const name = flags.remote ? given : await storedName(client, given);
    const {
      id,
      tags,
      created,
      config,
      extras = [],
      problem,
      signed_by,
    } = await getModel(client, name, flags);
    // A model that no backend can serve is still shown.
    const profile =
      flags.remote || problem
        ? undefined
        : await client
            .json<{ template_warning?: string }>(
              "GET",
              `/engines/profile?${new URLSearchParams({ model: qualifyName(name) })}`,
            )
            .catch(() => undefined);
    const sections = [
      fieldLines([
        ["Model", id],
        ["Tags", tags?.join(", ")],
        ["Created", created > 0 ? new Date(created * 1000).toISOString().replace(".000", "") : undefined],
        ["Signed By", signed_by?.map(describeSigner).join(", ")],
        ["Problem", problem],
        ["Warning", profile?.template_warning],
      ]),
      fieldLines([
        ["Format", config.format],
        ["Architecture", config.architecture],
        ["Parameters", config.parameters],
        ["Size", config.size],
        ["Quantization", config.quantization],
        ["Context Size", config.context_size],
        ...extras.map(
          ({ role, path, size }): Field => [
            role === "adapter" ? "Adapter" : "Projector",
            `${path} (${formatBytes(size)})`,
          ],
        ),
      ]),
      metadataLines("GGUF", config.gguf),
      metadataLines("Safetensors", config.safetensors),
      metadataLines("Diffusers", config.diffusers),
    ];
    print(
      sections
        .filter((lines) => lines.length > 0)
        .map((lines) => lines.join("\n"))
        .join("\n\n"),
    );
  },
});

function fieldLines(fields: readonly Field[]): string[] {
  return fields.filter(([, value]) => value).map(([label, value]) => `${label}:`.padEnd(14) + value);
}

function metadataLines(title: string, metadata: Record<string, string> = {}): string[] {
  const lines = Object.entries(metadata).map(([key, value]) => {
    const text = value.replaceAll("\n", "\\n");
    const isLong = text.length > MAX_VALUE_LENGTH;
    return `  ${key}: ${isLong ? `${text.slice(0, MAX_VALUE_LENGTH)}… (${value.length} characters)` : text}`;
  });
  return lines.length > 0 ? [`${title} Metadata:`, ...lines.sort()] : [];
}
