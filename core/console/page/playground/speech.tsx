import type { VNode } from "preact";
import { useEffect } from "preact/hooks";
import { CopyButton } from "../components/code.tsx";
import { Empty, Problem } from "../components/feedback.tsx";
import { FileButton } from "../components/file-button.tsx";
import { binder, Checkbox, TextField } from "../components/forms.tsx";
import { useFollowEnd } from "../state/hooks.ts";
import { useStore } from "../state/store.ts";
import { onDroppedFiles } from "./attach.tsx";
import {
  type Dictation,
  dictate,
  dictations,
  microphone,
  speechOptions,
  startRecording,
} from "./speech-state.ts";
import { work } from "./state.ts";

export function Speech({ model }: { model: string }): VNode {
  const written = useStore(dictations);
  const { recorder, problem } = useStore(microphone);
  const running = useStore(work);
  const scroll = useFollowEnd();
  // The microphone must not stay on behind a page that does not show it.
  useEffect(() => () => microphone.value.recorder?.stop(), []);
  const isBusy = running !== undefined || recorder !== undefined;
  const onFiles = (files: File[]): void => {
    scroll.follow();
    if (!isBusy) void dictate(model, files);
  };
  const onDrag = onDroppedFiles(onFiles);
  return (
    // biome-ignore lint/a11y/noStaticElementInteractions: the Choose audio button does the same by keyboard.
    <div class="chat" onDragOver={onDrag} onDrop={onDrag}>
      <div class="transcript" role="log" aria-label="Transcripts" ref={scroll.ref} onScroll={scroll.onScroll}>
        {written.length === 0 && (
          <Empty title="Record, or drop an audio file">
            Transcripts stay in this tab. Copy the ones you want to keep.
          </Empty>
        )}
        {written.map((dictation, index) => (
          <Written
            key={index}
            {...dictation}
            onRetry={isBusy ? undefined : () => onFiles([dictation.file])}
          />
        ))}
        <Problem text={problem} />
      </div>
      <div class="composer">
        {isBusy ? (
          <button type="button" onClick={() => (recorder ? recorder.stop() : running?.abort())}>
            {recorder ? "Stop recording" : "Stop"}
          </button>
        ) : (
          <button type="button" class="primary" onClick={() => void startRecording(model)}>
            Record
          </button>
        )}
        <FileButton label="Choose audio" disabled={isBusy} onFiles={onFiles} />
      </div>
    </div>
  );
}

function Written({ file, text, share, outcome, error, onRetry }: Dictation & { onRetry?(): void }): VNode {
  return (
    <article class="stack tight">
      <div class="row spread">
        <span class="muted">{outcome === "stopped" ? `${file.name} (stopped)` : file.name}</span>
        <span class="row">
          {text !== "" && <CopyButton text={text} />}
          <button type="button" class="quiet small" disabled={!onRetry} onClick={onRetry}>
            Try again
          </button>
        </span>
      </div>
      <p dir="auto">{text || (outcome === "done" && <span class="muted">Nobody speaks in it.</span>)}</p>
      {!outcome && <progress aria-label={`Transcribing ${file.name}`} value={share} />}
      <Problem text={error} />
    </article>
  );
}

export function SpeechFields(): VNode {
  const bind = binder(useStore(speechOptions), (change) => speechOptions.patch(change));
  return (
    <>
      <TextField label="Language" placeholder="Detected, or a code such as de" {...bind("language")} />
      <TextField label="Prompt" placeholder="Names and terms to spell right" rows={3} {...bind("prompt")} />
      <Checkbox label="Translate into English" {...bind("translate")} />
    </>
  );
}
