import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { describeSigner } from "../../../../spec/signer.ts";
import { type ListedModel, useIsAdmin, useProfile } from "../api/models.ts";
import { Problem } from "../components/feedback.tsx";
import { FilterBox, passesFilter } from "../components/forms.tsx";
import { Card, Facts, PageHeader } from "../components/layout.tsx";
import { bytes, count, spaced } from "../format.ts";
import { useResource } from "../state/hooks.ts";
import { linkTo } from "../state/location.ts";
import { DeleteButton, LoadButton, type ModelProps, ModelState } from "./actions.tsx";
import { SettingsCard } from "./settings.tsx";

export function ModelDetails({
  model,
  models,
  runner,
}: ModelProps & { models: readonly ListedModel[] }): VNode {
  const isAdmin = useIsAdmin();
  return (
    <>
      <PageHeader title={model.label} back={["Models", linkTo("models")]}>
        <div class="row">
          <a class="button primary" href={linkTo("playground", model.name)}>
            Try
          </a>
          <LoadButton model={model} runner={runner} />
          {isAdmin && <DeleteButton model={model} />}
        </div>
      </PageHeader>
      <Problem text={model.problem} />
      <div class="columns">
        <div class="stack">
          <BackendCard model={model} runner={runner} />
          <AboutCard model={model} />
        </div>
        {isAdmin ? (
          <SettingsCard model={model} models={models} />
        ) : (
          <Card title="Settings">
            <p class="muted">Seeing and changing settings needs an admin key.</p>
          </Card>
        )}
      </div>
      <MetadataCard model={model} />
    </>
  );
}

function AboutCard({ model: { id, tags, created, config } }: ModelProps): VNode {
  const { data: details } = useResource<ListedModel>(`/models/${id}`);
  return (
    <Card title="About">
      <Facts
        rows={[
          ["Format", config.format],
          ["Architecture", config.architecture],
          ["Parameters", config.parameters],
          ["Quantization", config.quantization],
          ["Size", spaced(config.size ?? "")],
          ["Created", created > 0 ? new Date(created * 1000).toLocaleString() : undefined],
          ["Signed by", details?.signed_by?.map(describeSigner).join("\n")],
          ["Names", tags?.join("\n")],
          ["ID", <code key="id">{id}</code>],
        ]}
      />
    </Card>
  );
}

function idleLimit(keepAlive: string): string {
  return keepAlive === "-1" ? "Never" : `After ${keepAlive.replace(/(?<=[hm])(0[ms])+$/, "")} idle`;
}

function BackendCard({ model, runner }: ModelProps): VNode {
  const { data: profile, error } = useProfile(model.name);
  const contextSize = runner?.context_size || profile?.context_size;
  return (
    <Card title="Backend" aside={<ModelState model={model} runner={runner} />}>
      <Problem text={error ?? (runner ?? profile)?.placement?.warning} />
      {profile && (
        <Facts
          rows={[
            ["Runs on", profile.backend],
            ["Why", profile.reason.replace(/^it /, "It ")],
            ["Capabilities", profile.capabilities.join(", ")],
            ["Context", contextSize ? `${count(contextSize)} tokens` : undefined],
            ["Placement", (runner ?? profile).placement?.summary],
            ["Sandbox", runner?.sandbox && `${runner.sandbox.state}: ${runner.sandbox.detail}`],
            ["Requests", runner && `${runner.active_requests} now, up to ${runner.slots} at once`],
            ["Memory", runner && bytes(runner.ram_bytes)],
            ["GPU memory", runner?.vram_bytes ? bytes(runner.vram_bytes) : undefined],
            ["Unloads", runner && idleLimit(runner.keep_alive)],
          ]}
        />
      )}
    </Card>
  );
}

function MetadataCard({ model: { config } }: ModelProps): VNode | null {
  const [filter, setFilter] = useState("");
  const entries = Object.entries({ ...config.gguf, ...config.safetensors, ...config.diffusers });
  if (entries.length === 0) return null;
  const shown = entries.filter((entry) => passesFilter(entry.join(" "), filter));
  return (
    <Card title="Metadata" aside={<FilterBox label="Filter metadata" value={filter} onChange={setFilter} />}>
      <div class="metadata">
        {shown.length > 0 ? <Facts rows={shown} /> : <p class="muted">Nothing matches. Try fewer words.</p>}
      </div>
    </Card>
  );
}
