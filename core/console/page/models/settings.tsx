import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { client } from "../api/client.ts";
import { forModel, type ListedModel } from "../api/models.ts";
import { Problem } from "../components/feedback.tsx";
import { binder, Checkbox, Form, NumberField, SelectField, TextField } from "../components/forms.tsx";
import { Card } from "../components/layout.tsx";
import { useAction, useResource } from "../state/hooks.ts";
import { draftStore } from "../state/saved.ts";
import { useStore } from "../state/store.ts";
import {
  changesOf,
  SETTINGS_NUMBERS,
  type SettingsValues,
  type StoredSettings,
  valuesOf,
} from "./settings-values.ts";

const PRESETS: Readonly<Record<SettingsValues["preset"], string>> = {
  "": "None",
  code: "Code",
  chat: "Chat",
  creative: "Creative",
  "long-context": "Long context",
};

/** By model. */
const unsavedEdits = draftStore<Record<string, Partial<SettingsValues> | undefined>>("settings", {});

interface Props {
  model: ListedModel;
  models: readonly ListedModel[];
}

export function SettingsCard({ model, models }: Props): VNode {
  const path = forModel("/engines/_configure", model.name);
  const { data, error, reload } = useResource<{ Config: StoredSettings; Notes: string[] }[]>(path);
  const { Config: stored = {}, Notes: notes = [] } = data?.[0] ?? {};
  const edits = useStore(unsavedEdits)[model.name] ?? {};
  const [outcome, setOutcome] = useState<string>();
  const action = useAction();

  const edit = (change: Partial<SettingsValues>): void => {
    unsavedEdits.patch({ [model.name]: { ...edits, ...change } });
    setOutcome(undefined);
  };
  // The edits go only once the new settings are here, or the form would fall back to the old ones.
  const settle = async (message: string): Promise<void> => {
    await reload();
    unsavedEdits.patch({ [model.name]: undefined });
    setOutcome(message);
  };
  const save = async (): Promise<void> => {
    const json = { model: model.name, ...changesOf(stored, edits) };
    await client.send("POST", "/engines/_configure?merge=true&preload=false", { json });
    await settle("Saved. It applies from the next request.");
  };
  const reset = async (): Promise<void> => {
    await client.send("DELETE", path);
    await settle("Back to the defaults.");
  };
  const unsaved = Object.keys(edits).length > 0 ? "Not saved yet." : undefined;
  const status = unsaved ?? (outcome && notes.length > 0 ? "Stored, but it will not work as set." : outcome);
  return (
    <Card title="Settings">
      <Problem text={error} />
      {data && (
        <Form class="stack" onSubmit={() => action.run(save)}>
          <Fields model={model} models={models} values={{ ...valuesOf(stored), ...edits }} edit={edit} />
          <Problem text={action.error ?? (notes.join("\n") || undefined)} />
          <div class="row wrap">
            <button type="submit" class="primary" aria-busy={action.busy}>
              Save
            </button>
            <button type="button" onClick={() => action.run(reset)}>
              Reset
            </button>
            <span class="muted" role="status">
              {status}
            </span>
          </div>
        </Form>
      )}
    </Card>
  );
}

function Fields(
  props: Props & { values: SettingsValues; edit(change: Partial<SettingsValues>): void },
): VNode {
  const { model, models, values } = props;
  const bind = binder(values, props.edit);
  const backends = Object.keys(useResource<Record<string, string>>("/engines/status").data ?? {});
  const drafts = models.filter(({ id }) => id !== model.id).map(({ name, label }) => [name, label] as const);
  // A stored choice stays on offer after the backend or the model that it names has gone.
  const choices = (
    none: string,
    known: (readonly [string, string])[],
    chosen: string,
  ): [string, string][] => [...new Map([["", chosen], [chosen, chosen], ...known, ["", none]])];
  return (
    <>
      <div class="field-grid">
        <NumberField {...SETTINGS_NUMBERS.contextSize} {...bind("contextSize")} />
        <NumberField {...SETTINGS_NUMBERS.slots} {...bind("slots")} />
        <TextField label="Keep alive" placeholder="10m, 2h, or -1" {...bind("keepAlive")} />
        <SelectField label="Preset" choices={Object.entries(PRESETS)} {...bind("preset")} />
        <SelectField
          label="Backend"
          choices={choices(
            "Automatic",
            backends.map((name) => [name, name]),
            values.backend,
          )}
          {...bind("backend")}
        />
        <SelectField
          label="Draft model"
          choices={choices("None", drafts, values.draftModel)}
          {...bind("draftModel")}
        />
      </div>
      <TextField label="Runtime flags" placeholder="--temp 0.7 --top-k 40" {...bind("flags")} />
      <TextField label="Backend options" placeholder="name=value, one a line" rows={2} {...bind("options")} />
      <Checkbox label="Let a reasoning model think" {...bind("think")} />
    </>
  );
}
