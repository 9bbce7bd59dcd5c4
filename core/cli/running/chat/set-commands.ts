import * as v from "valibot";
import { BerthError } from "../../../../spec/errors.ts";
import { parseAs } from "../../../../spec/parse.ts";
import { didYouMean } from "../../../../spec/suggest.ts";
import { Effort } from "../../../api/common/conversation.ts";
import { Options } from "../../../api/ollama/settings.ts";
import { configureModel } from "../../../client/models.ts";
import { notice, print } from "../../output.ts";
import { type Chat, type ChatCommand, type ChatCommands, splitWord } from "./command.ts";
import { trimLines } from "./fence.ts";
import type { ChatSession } from "./session.ts";

const PARAMETERS = Object.keys(Options.entries);
const LISTS = ["stop", "dry_sequence_breakers"];
const QuotedText = v.pipe(v.string(), v.parseJson(), v.string());

/** Words, or texts in JSON's quotes for those with spaces or line breaks. */
function textsOf(text: string): string[] {
  const words = text.match(/"(?:[^"\\\p{Cc}]|\\["\\nrt])*"|\S+/gu) ?? [];
  return words.map((word) => (v.safeParse(QuotedText, word).success ? JSON.parse(word) : word));
}

async function setParameter(text: string, { session }: Chat): Promise<void> {
  const [name, given] = splitWord(text);
  if (name === "") return print(`/set parameter NAME VALUE, where NAME is one of: ${PARAMETERS.join(", ")}`);
  if (!PARAMETERS.includes(name)) {
    const advice = didYouMean(name, PARAMETERS) || ' Options of the engine are set with "berth configure".';
    throw new BerthError(
      "invalid_request",
      `Unknown parameter "${name}".${advice} /set parameter lists them.`,
    );
  }
  if (given === "") throw new BerthError("invalid_request", `Give a value: /set parameter ${name} VALUE.`);

  const value = LISTS.includes(name) ? textsOf(given) : Number.isNaN(Number(given)) ? given : Number(given);
  const checked = parseAs(Options, { [name]: value }, "parameter");
  if (name === "num_ctx") {
    const json = { model: session.model.name, "context-size": Number(value) };
    const notes = await configureModel(session.client, json, "merge=true");
    return notice([`Set the context size to ${value}.`, ...notes].join(" "));
  }
  session.parameters[name] = name === "num_predict" ? (checked.num_predict ?? -1) : value;
  notice(`Set ${name} to ${JSON.stringify(value)}.`);
}

function setSystem(text: string, { session }: Chat): void {
  session.system = trimLines(/^"""(.*)"""$/s.exec(text)?.[1] ?? text);
  notice(session.system ? "Set the system prompt." : "Removed the system prompt.");
}

function setThink(effort: string, { session }: Chat): void {
  if (!session.model.capabilities.includes("reasoning"))
    throw new BerthError("invalid_request", "This model does not reason. /load another to see it think.");
  session.effort = parseAs(Effort, effort || "medium", "effort");
  notice(`Reasoning is on, with ${session.effort} effort.`);
}

function setFormat(format: string, { session }: Chat): void {
  if (format !== "json") throw new BerthError("invalid_request", "The only format is /set format json.");
  session.wantsJson = true;
  notice("Answers are now JSON.");
}

function toggle(summary: string, done: string, change: Partial<ChatSession>): ChatCommand {
  return {
    summary,
    run(_, { session }) {
      Object.assign(session, change);
      notice(done);
    },
  };
}

const wrapping: ChatCommand = { run: () => notice("Berth leaves the wrapping of answers to the terminal.") };

export const SET_COMMANDS: ChatCommands = {
  system: { usage: "TEXT", summary: 'Set the system prompt; """ allows several lines', run: setSystem },
  parameter: {
    usage: "NAME VALUE",
    summary: "Set sampling, stop, num_predict or num_ctx",
    run: setParameter,
  },
  ...Object.fromEntries(
    PARAMETERS.map((name): [string, ChatCommand] => [
      name,
      { run: (value, chat) => setParameter(`${name} ${value}`, chat) },
    ]),
  ),
  think: { usage: "[EFFORT]", summary: "Reason, with low, medium or high effort", run: setThink },
  nothink: toggle("Answer without reasoning", "Reasoning is off.", { effort: "none" }),
  format: { usage: "json", summary: "Answer in JSON", run: setFormat },
  noformat: toggle("Answer in any form", "Answers are now free text.", { wantsJson: false }),
  verbose: toggle("Show token counts and speed", "Figures are on.", { showsFigures: true }),
  quiet: toggle("Hide them", "Figures are off.", { showsFigures: false }),
  history: toggle("Keep messages in the history", "History is on.", { keepsHistory: true }),
  nohistory: toggle("Keep them out of it", "History is off.", { keepsHistory: false }),
  wordwrap: wrapping,
  nowordwrap: wrapping,
};
