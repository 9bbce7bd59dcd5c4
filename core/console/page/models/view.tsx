import type { VNode } from "preact";
import { useState } from "preact/hooks";
import type { RunningModel } from "../../../api/runner/engine-routes.ts";
import { type ListedModel, useIsAdmin, useModels, useRunningModels } from "../api/models.ts";
import { Empty, Problem } from "../components/feedback.tsx";
import { PageHeader } from "../components/layout.tsx";
import { NONE, spaced } from "../format.ts";
import { linkTo } from "../state/location.ts";
import { LoadButton, ModelState } from "./actions.tsx";
import { ModelDetails } from "./details.tsx";
import { MemoryCard } from "./memory.tsx";
import { PullForm, PullList } from "./pull.tsx";
import { SearchResults } from "./search.tsx";

export function ModelsView({ item }: { item: string }): VNode {
  const { data: models, error } = useModels();
  const running = useRunningModels();
  const isAdmin = useIsAdmin();
  const [search, setSearch] = useState<{ term: string; at: number }>();
  const runnerOf = ({ id }: ListedModel): RunningModel | undefined =>
    running.find(({ model_id }) => model_id === id);

  if (item !== "" && models) {
    const model = models.find(({ name }) => name === item) ?? models.find(({ id }) => id === item);
    if (model)
      return <ModelDetails key={model.name} model={model} models={models} runner={runnerOf(model)} />;
    return (
      <Empty title="This model is not in the store">
        It may have been deleted. <a href={linkTo("models")}>See the models that are.</a>
      </Empty>
    );
  }
  if (item !== "") return <Problem text={error} />;
  return (
    <>
      <PageHeader title="Models">
        {isAdmin ? (
          <PullForm onSearch={(term) => setSearch({ term, at: Date.now() })} />
        ) : (
          <p class="muted">Pulling, unloading, settings and deleting need an admin key.</p>
        )}
      </PageHeader>
      <Problem text={error} />
      <PullList />
      {search && <SearchResults key={search.at} term={search.term} onClose={() => setSearch(undefined)} />}
      {models && <MemoryCard running={running} />}
      {models?.length === 0 && (
        <div class="card">
          <Empty title="No models yet">
            Search for one, or pull it by name, such as <code>ai/smollm2</code>. To bring in those you already
            have, run <code>berth import docker</code> or <code>berth import ollama</code>.
          </Empty>
        </div>
      )}
      {models && models.length > 0 && (
        <div class="card scroll-x">
          <table class="list" aria-label="Models">
            <thead>
              <tr>
                <th>Name</th>
                <th class="wide-only">Format</th>
                <th class="wide-only">Quantization</th>
                <th class="wide-only right">Parameters</th>
                <th class="wide-only right">Size</th>
                <th>State</th>
                <th aria-label="Actions" />
              </tr>
            </thead>
            <tbody>
              {models.map((model) => (
                <ModelRow key={model.name} model={model} runner={runnerOf(model)} />
              ))}
            </tbody>
          </table>
        </div>
      )}
    </>
  );
}

function ModelRow({ model, runner }: { model: ListedModel; runner?: RunningModel }): VNode {
  const { format, quantization, parameters, size } = model.config;
  return (
    <tr>
      <td class="name">
        <a href={linkTo("models", model.name)}>{model.label}</a>
      </td>
      <td class="wide-only clip">{format ?? NONE}</td>
      <td class="wide-only clip">{quantization ?? NONE}</td>
      <td class="wide-only clip right">{parameters ?? NONE}</td>
      <td class="wide-only clip right">{spaced(size ?? NONE)}</td>
      <td>
        <ModelState model={model} runner={runner} />
      </td>
      <td>
        <div class="row end">
          <a class="button small wide-only" href={linkTo("playground", model.name)}>
            Try
          </a>
          <LoadButton model={model} runner={runner} size="small" />
        </div>
      </td>
    </tr>
  );
}
