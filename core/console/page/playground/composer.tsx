import type { VNode } from "preact";
import { useEffect } from "preact/hooks";
import { FileButton } from "../components/file-button.tsx";
import { Form } from "../components/forms.tsx";
import { useStore } from "../state/store.ts";
import { options, work } from "./state.ts";

/** Enter submits, and Shift+Enter starts a new line. */
export function submitOnEnter(event: KeyboardEvent, submit: () => void): void {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  submit();
}

/** Wherever the focus is, unless the key is already closing something else. */
function stopOnEscape(event: KeyboardEvent): void {
  const isTaken = event.defaultPrevented || event.isComposing || document.querySelector("dialog[open]");
  if (event.key === "Escape" && !isTaken) work.value?.abort();
}

/** Send turns into Stop under the pointer, and the second half of a double click must not press that. */
function ignoreSecondClick(event: MouseEvent): void {
  if (event.detail > 1) event.preventDefault();
}

export function Composer(props: {
  label: string;
  verb: string;
  canSend: boolean;
  /** Whether there is something to send besides the text. */
  hasFiles?: boolean;
  onSend(text: string): void;
  onFiles?(files: File[]): void;
}): VNode {
  const { label, verb, canSend, hasFiles, onSend, onFiles } = props;
  const { draft } = useStore(options);
  const running = useStore(work);
  useEffect(() => {
    addEventListener("keydown", stopOnEscape);
    return () => removeEventListener("keydown", stopOnEscape);
  }, []);
  const send = (): void => {
    if (canSend && !running && (draft.trim() !== "" || hasFiles)) onSend(draft);
  };
  const onPaste = (event: ClipboardEvent): void => {
    const files = [...(event.clipboardData?.files ?? [])];
    // Office programs put a picture of the selection beside its text.
    if (!onFiles || files.length === 0 || event.clipboardData?.types.includes("text/plain")) return;
    event.preventDefault();
    onFiles(files);
  };
  return (
    <Form class="composer" onSubmit={() => (running ? running.abort() : send())}>
      <textarea
        aria-label={label}
        placeholder={label}
        rows={2}
        dir="auto"
        value={draft}
        onInput={(event) => options.patch({ draft: event.currentTarget.value })}
        onKeyDown={(event) => submitOnEnter(event, send)}
        onPaste={onPaste}
      />
      <div class="composer-buttons">
        {onFiles && <FileButton label="Attach" onFiles={onFiles} />}
        <button
          type="submit"
          class={running ? "toggle" : "toggle primary"}
          disabled={!running && !canSend}
          onClick={ignoreSecondClick}
        >
          {running ? "Stop" : verb}
        </button>
      </div>
    </Form>
  );
}
