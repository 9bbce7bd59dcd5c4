import { displayName } from "../../../../spec/reference.ts";
import { print } from "../../output.ts";
import { type ChatCommand, type ChatCommands, printColumns } from "./command.ts";
import type { ChatSession } from "./session.ts";

/** The answer of Ollama's `/api/show`, as far as it is shown here. */
interface Shown extends Partial<Record<"license" | "parameters" | "system" | "template", string>> {
  details: Record<"family" | "parameter_size" | "quantization_level" | "format", string>;
}

function shower(summary: string, show: (shown: Shown, session: ChatSession) => void): ChatCommand {
  return {
    summary,
    async run(_, { session }) {
      const json = { model: session.model.name };
      show(await session.client.json<Shown>("POST", "/api/show", { json }), session);
    },
  };
}

/** This conversation's parameters over the model's own. */
function parameterRows({ parameters = "" }: Shown, session: ChatSession): [string, string][] {
  const own = [...parameters.matchAll(/^(\S+) +(.*)$/gm)].map(
    ([, name = "", value = ""]): [string, string] => [name, value],
  );
  const set = Object.entries(session.parameters).flatMap(([name, values]) =>
    [values].flat().map((value): [string, string] => [name, JSON.stringify(value)]),
  );
  return [...own.filter(([name]) => !Object.hasOwn(session.parameters, name)), ...set];
}

function showInfo(shown: Shown, session: ChatSession): void {
  const { family, parameter_size, quantization_level, format } = shown.details;
  const rows: [string, string][] = [
    ["model", displayName(session.model.name)],
    ["format", format],
    ["architecture", family],
    ["parameters", parameter_size],
    ["quantization", quantization_level],
    ["capabilities", session.model.capabilities.join(", ")],
  ];
  printColumns([...rows.filter(([, value]) => value), ...parameterRows(shown, session)]);
}

function showModelfile(shown: Shown, session: ChatSession): void {
  const system = session.system || shown.system;
  print(`FROM ${displayName(session.model.name)}`);
  if (system) print(`SYSTEM """${system}"""`);
  for (const [name, value] of parameterRows(shown, session)) print(`PARAMETER ${name} ${value}`);
}

export const SHOW_COMMANDS: ChatCommands = {
  info: shower("The model's details", showInfo),
  parameters: shower("The parameters in force", (shown, session) =>
    printColumns(parameterRows(shown, session)),
  ),
  system: shower("The system prompt", (shown, { system }) =>
    print(system || shown.system || "There is no system prompt."),
  ),
  template: shower("The chat template", ({ template }) =>
    print(template || "The model has no chat template."),
  ),
  license: shower("The licence", ({ license }) => print(license || "The model has no licence file.")),
  modelfile: shower("These settings as an Ollama Modelfile", showModelfile),
};
