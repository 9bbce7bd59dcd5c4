import { BerthError, messageOf } from "../../../spec/errors.ts";
import { parseId, parseReference, remoteName } from "../../../spec/reference.ts";
import { didYouMean } from "../../../spec/suggest.ts";
import type { Project } from "./find.ts";
import { type LoadedProject, loadProjects } from "./load.ts";
import { interpolate } from "./variables.ts";

const PROVIDER_TYPES = ["berth", "model"];

type Service = LoadedProject["services"][string];
type Warn = (message: string) => void;

/** The full names of a project's models, less those that only services of other profiles use. */
export function modelsOf(project: Project, profiles: readonly string[], warn: Warn): string[] {
  const parts = loadProjects(project);
  const active = profiles.length > 0 ? profiles : (project.env.COMPOSE_PROFILES?.match(/[^,\s]+/g) ?? []);
  const declared = parts.flatMap((part) => Object.keys(part.models));
  const needs = parts.flatMap((part) =>
    Object.entries(part.services).map((entry) => needsOf(part, entry, { active, declared, warn })),
  );
  const isWanted = (key: string): boolean => {
    const users = needs.filter(({ keys }) => keys.includes(key));
    return users.length === 0 || users.some(({ isOn }) => isOn);
  };
  const listed = parts.flatMap((part) =>
    Object.entries(part.models)
      .filter(([key]) => isWanted(key))
      .map(([key, { model }]) => fullName(part, `models.${key}.model`, model, warn)),
  );
  return [...new Set([...listed, ...needs.flatMap(({ provided }) => provided)])].sort();
}

/** `keys` are the top-level models that a service uses, and `provided` the models of its provider. */
function needsOf(
  part: LoadedProject,
  [name, service]: [string, Service],
  { active, declared, warn }: { active: readonly string[]; declared: string[]; warn: Warn },
): { isOn: boolean; keys: string[]; provided: string[] } {
  const expand = (text: string): string => expandIn(part, `services.${name}`, text, warn);
  const profiles = service.profiles.map(expand);
  const isOn = profiles.length === 0 || active.some((one) => one === "*" || profiles.includes(one));
  const keys = Object.keys(service.models).map(expand);
  const type = service.provider && expand(service.provider.type);
  const isOurs = PROVIDER_TYPES.includes(type ?? "");
  if (type !== undefined && !isOurs) {
    warn(`Leaving out the service ${name}: its provider "${type}" is neither berth nor model.`);
  } else if (!isOn && (isOurs || keys.length > 0)) {
    warn(`Leaving out the service ${name}: it needs --profile ${profiles[0]}.`);
  }
  const unknown = keys.find((key) => !declared.includes(key));
  if (isOn && unknown !== undefined) {
    const problem = `uses "${unknown}", which is not under the top-level "models".`;
    throw failure(part, `services.${name}`, problem + didYouMean(unknown, declared));
  }
  return { isOn, keys, provided: isOn && isOurs ? providedBy(part, name, service, warn) : [] };
}

function providedBy(part: LoadedProject, name: string, { provider }: Service, warn: Warn): string[] {
  const field = `services.${name}.provider.options`;
  const { model = [], "speculative-draft-model": drafts = [] } = provider?.options ?? {};
  if (model.length === 0) throw failure(part, `${field}.model`, "is required.");
  const named = drafts.filter((draft) => expandIn(part, field, draft, () => undefined) !== "");
  return [
    ...model.map((written) => fullName(part, `${field}.model`, written, warn)),
    ...named.map((written) => fullName(part, `${field}.speculative-draft-model`, written, warn)),
  ];
}

function fullName(part: LoadedProject, field: string, written: string, warn: Warn): string {
  const name = expandIn(part, field, written, warn).trim();
  if (name === "") throw failure(part, field, "is empty.");
  try {
    return parseId(name) ? name : remoteName(parseReference(name, part.env.DEFAULT_REGISTRY));
  } catch (error) {
    throw failure(part, field, `is no model's name. ${messageOf(error)}`);
  }
}

// Only what bears on models is expanded, so a database's required password does not stand in the way.
function expandIn(part: LoadedProject, field: string, text: string, warn: Warn): string {
  const where = `${part.files.join(", ")}: ${field}`;
  return interpolate(text, part.env, where, (name) => warn(`${where}: the variable ${name} is not set.`));
}

function failure(part: LoadedProject, field: string, problem: string): BerthError {
  return new BerthError("invalid_request", `${part.files.join(", ")}: ${field} ${problem}`);
}
