import type { VNode } from "preact";
import { Problem, Status } from "../components/feedback.tsx";
import { Form } from "../components/forms.tsx";
import { bytes } from "../format.ts";
import { useStore } from "../state/store.ts";
import { dismissPull, type Pull, pulls, startPull, typedName } from "./pulls.ts";

export function PullForm({ onSearch }: { onSearch(term: string): void }): VNode {
  const name = useStore(typedName);
  const onSubmit = (): void => {
    // No name has a space in it.
    if (/\s/.test(name.trim())) {
      onSearch(name.trim());
      return;
    }
    if (name.trim() !== "") startPull(name.trim());
  };
  return (
    <Form class="row pull-form" onSubmit={onSubmit}>
      <input
        aria-label="Model to pull"
        placeholder="A name, or words to search for"
        required
        spellcheck={false}
        autocapitalize="off"
        value={name}
        onInput={(event) => typedName.set(event.currentTarget.value)}
      />
      <button type="button" onClick={() => onSearch(name.trim())}>
        Search
      </button>
      <button type="submit" class="primary">
        Pull
      </button>
    </Form>
  );
}

export function PullList(): VNode {
  return (
    <>
      {useStore(pulls).map((pull) => (
        <PullCard key={pull.name} pull={pull} />
      ))}
    </>
  );
}

function progressText({ state, progress, bytesPerSecond }: Pull): string {
  if (state === "waiting") return "Waiting for another pull to end";
  if (progress === undefined) return "Looking it up";
  const amount = `${bytes(progress.received)} of ${bytes(progress.total)}`;
  if (bytesPerSecond === undefined || progress.received >= progress.total) return amount;
  return `${amount} · ${bytesPerSecond > 0 ? `${bytes(bytesPerSecond)}/s` : "Nothing is arriving"}`;
}

function PullCard({ pull }: { pull: Pull }): VNode {
  const { name, state, message, progress } = pull;
  const hasEnded = state === "done" || state === "failed";
  return (
    <section class="card padded stack tight" aria-label={`Pull of ${name}`}>
      <div class="row spread wrap">
        <h2>{name}</h2>
        <div class="row">
          {!hasEnded && <span class="muted">{progressText(pull)}</span>}
          {state === "done" && (
            <span role="status">
              <Status tone="good">Pulled</Status>
            </span>
          )}
          {state === "failed" && (
            <button type="button" class="small" onClick={() => startPull(name)}>
              Try again
            </button>
          )}
          <button type="button" class="small" onClick={() => dismissPull(pull)}>
            {hasEnded ? "Dismiss" : "Cancel"}
          </button>
        </div>
      </div>
      {!hasEnded && <progress aria-label={name} max={progress?.total || 1} value={progress?.received ?? 0} />}
      {state === "failed" ? <Problem text={message} /> : message && <p class="muted">{message}</p>}
    </section>
  );
}
