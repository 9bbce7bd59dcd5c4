import { messageOf } from "../../spec/errors.ts";
import type { Capability } from "../engine.ts";
import type { GenerateSetting } from "../request.ts";
import { TASK_NAMES, TASKS } from "../tasks/index.ts";
import { type Check, expectThat, type Subject } from "./check.ts";

export type { Subject } from "./check.ts";

export interface CheckResult {
  name: string;
  /** Left out, it passed. */
  problem?: string;
}

const SETTING_FOR: Partial<Record<Capability, GenerateSetting>> = {
  tools: "tools",
  vision: "images",
  infill: "suffix",
};

const capabilities: Check = {
  name: "describe: names what the engine can do",
  async run({ engine, description }) {
    for (const method of TASK_NAMES) {
      const named = description.capabilities.some((capability) => capability === method);
      expectThat(!named || engine[method], `describe names "${method}", but the engine has no such method`);
    }
    for (const capability of description.capabilities) {
      const setting = SETTING_FOR[capability];
      const listed = !setting || engine.settings?.includes(setting);
      expectThat(listed, `describe names "${capability}", but the engine's settings lack "${setting}"`);
    }
  },
};

/** Runs every check that applies to an engine, one after another. */
export async function* checkEngine(subject: Subject): AsyncGenerator<CheckResult> {
  const offered = TASK_NAMES.filter((name) => subject.engine[name]);
  for (const check of [capabilities, ...offered.flatMap((name) => TASKS[name].checks ?? [])]) {
    if (check.applies?.(subject) === false) continue;
    const problem = await check.run(subject).then(() => undefined, messageOf);
    subject.signal.throwIfAborted();
    yield { name: check.name, problem };
  }
}
