import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { messageOf } from "../../../../spec/errors.ts";
import type { RunningModel } from "../../../api/runner/engine-routes.ts";
import { modelPath } from "../../../client/client.ts";
import { client } from "../api/client.ts";
import { type ListedModel, useIsAdmin } from "../api/models.ts";
import { Problem, Status } from "../components/feedback.tsx";
import { Dialog } from "../components/layout.tsx";
import { useAction } from "../state/hooks.ts";
import { linkTo } from "../state/location.ts";

export interface ModelProps {
  model: ListedModel;
  runner?: RunningModel;
}

export function ModelState({ model, runner }: ModelProps): VNode {
  if (model.problem) return <Status tone="bad">Damaged</Status>;
  if (runner === undefined) return <Status tone="plain">On disk</Status>;
  if (runner.unloading) return <Status tone="busy">Unloading</Status>;
  if (runner.loading) return <Status tone="busy">Loading</Status>;
  return runner.in_use ? <Status tone="busy">In use</Status> : <Status tone="good">Loaded</Status>;
}

function load({ name }: ListedModel): Promise<unknown> {
  return client.send("POST", "/v1/chat/completions", {
    json: { model: name },
    headers: { "x-preload-only": "true" },
  });
}

function unload({ id }: ListedModel): Promise<unknown> {
  return client.send("POST", "/engines/unload", { json: { models: [id] } });
}

/** A change whose failure is shown in a dialog, since a button has no room for the reason. */
function useReportedAction(): {
  busy: boolean;
  report?: VNode;
  run(title: string, work: () => Promise<unknown>): void;
} {
  const { busy, run } = useAction();
  const [failure, setFailure] = useState<{ title: string; text: string }>();
  const report = failure && (
    <Dialog title={failure.title} onClose={() => setFailure(undefined)}>
      <Problem text={failure.text} />
      <div class="row end">
        <button type="submit">Close</button>
      </div>
    </Dialog>
  );
  return {
    busy,
    report,
    run: (title, work) =>
      run(() => work().catch((error: unknown) => setFailure({ title, text: messageOf(error) }))),
  };
}

export function LoadButton({ model, runner, size }: ModelProps & { size?: "small" }): VNode {
  const { busy, report, run } = useReportedAction();
  const isAllowed = useIsAdmin() || runner === undefined;
  const onClick = (): void =>
    runner
      ? run(`Cannot unload ${model.label}`, () => unload(model))
      : run(`Cannot load ${model.label}`, () => load(model));
  return (
    <>
      <button
        type="button"
        class={`toggle ${size ?? ""}`}
        disabled={!isAllowed || runner?.unloading}
        aria-busy={busy}
        onClick={onClick}
      >
        {runner && !(busy && runner.loading) ? "Unload" : "Load"}
      </button>
      {report}
    </>
  );
}

export function DeleteButton({ model }: ModelProps): VNode {
  const [isAsking, setAsking] = useState(false);
  const { busy, report, run } = useReportedAction();
  const isLastName = (model.tags?.length ?? 0) <= 1;
  const remove = async (): Promise<void> => {
    await client.send("DELETE", modelPath(model.name));
    location.hash = linkTo("models");
  };
  return (
    <>
      <button type="button" class="danger" aria-busy={busy} onClick={() => setAsking(true)}>
        Delete
      </button>
      {isAsking && (
        <Dialog title={`Delete ${model.label}?`} onClose={() => setAsking(false)}>
          <p class="muted">
            {isLastName
              ? "Its files are removed, unless another model shares them."
              : "Only this name goes. The model stays under its other names."}
          </p>
          <div class="row end">
            <button type="submit">Cancel</button>
            <button type="submit" class="danger" onClick={() => run(`Cannot delete ${model.label}`, remove)}>
              Delete
            </button>
          </div>
        </Dialog>
      )}
      {report}
    </>
  );
}
