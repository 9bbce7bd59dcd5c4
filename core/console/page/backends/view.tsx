import type { VNode } from "preact";
import type { BackendReport } from "../../../api/runner/backend-routes.ts";
import { Problem, Status, type Tone } from "../components/feedback.tsx";
import { Card, Facts, PageHeader } from "../components/layout.tsx";
import { bytes } from "../format.ts";
import { useResource } from "../state/hooks.ts";
import { useStore } from "../state/store.ts";
import { install, installs } from "./installs.ts";

const STATES: Readonly<Record<BackendReport["state"], [Tone, string]>> = {
  installed: ["good", "Ready"],
  installing: ["busy", "Installing"],
  "not-installed": ["plain", "Not installed"],
  unsupported: ["plain", "Not for this machine"],
  error: ["bad", "Broken"],
};

export function BackendsView(): VNode {
  const { data: backends, error } = useResource<BackendReport[]>("/engines/_backends");
  const order = Object.keys(STATES);
  return (
    <>
      <PageHeader title="Backends" />
      <Problem text={error} />
      {!backends && !error && <Status tone="busy">Asking each backend</Status>}
      <div class="columns">
        {backends
          ?.toSorted((a, b) => order.indexOf(a.state) - order.indexOf(b.state))
          .map((backend) => (
            <BackendCard key={backend.name} backend={backend} />
          ))}
      </div>
    </>
  );
}

function BackendCard({ backend }: { backend: BackendReport }): VNode {
  const { name, description, formats, version, detail, builtIn, accelerator, options = {} } = backend;
  const { line, error } = useStore(installs)[name] ?? {};
  const state = line === undefined ? backend.state : "installing";
  const [tone, label] = STATES[state];
  const gpus = (backend.devices ?? (accelerator ? [accelerator] : [])).map(
    (gpu) => `${gpu.name}, ${bytes(gpu.freeBytes)} of ${bytes(gpu.totalBytes)} free`,
  );
  return (
    <Card title={name} aside={<Status tone={tone}>{label}</Status>}>
      {description && <p class="muted">{description}</p>}
      <Facts
        rows={[
          ["Formats", formats.join(", ")],
          ["Version", version],
          ["From", builtIn ? undefined : "A plugin"],
          ["GPU", gpus.join("\n")],
          ["Sandbox", backend.sandbox && `${backend.sandbox.state}: ${backend.sandbox.detail}`],
          ["Note", detail],
        ]}
      />
      {Object.keys(options).length > 0 && (
        <details class="metadata">
          <summary>Options</summary>
          <Facts
            rows={Object.entries(options).map(([option, { description, trusted }]) => [
              option,
              trusted ? `${description} (config.yaml only)` : description,
            ])}
          />
        </details>
      )}
      {line !== undefined && <small role="status">{line}</small>}
      <Problem text={error ?? backend.gpuWarning} />
      {state === "not-installed" && backend.installable && (
        <div class="row">
          <button type="button" onClick={() => install(name)}>
            Install
          </button>
        </div>
      )}
    </Card>
  );
}
