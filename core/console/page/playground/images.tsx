import type { VNode } from "preact";
import { Empty, Problem } from "../components/feedback.tsx";
import { binder, NumberField, TextField } from "../components/forms.tsx";
import { useFollowEnd } from "../state/hooks.ts";
import { useStore } from "../state/store.ts";
import { PLAYGROUND_NUMBERS } from "./calls.ts";
import { Composer } from "./composer.tsx";
import { draw, gallery, options, type Picture, work } from "./state.ts";

export function Images({ model, canSend }: { model: string; canSend: boolean }): VNode {
  const { pictures, step, error } = useStore(gallery);
  const isDrawing = useStore(work) !== undefined;
  const scroll = useFollowEnd();
  const onSend = (prompt: string): void => {
    scroll.follow();
    void draw(model, prompt);
  };
  return (
    <>
      <div class="transcript" ref={scroll.ref} onScroll={scroll.onScroll}>
        {pictures.length === 0 && !isDrawing && !error && (
          <Empty title="Describe an image">
            Images stay in this tab. Download the ones you want to keep.
          </Empty>
        )}
        <div class="gallery">
          {pictures.map((picture, index) => (
            <Figure key={index} picture={picture} />
          ))}
        </div>
        {isDrawing && (
          <label class="field">
            <span>{step ? `Step ${step[0]} of ${step[1]}` : "Waiting for the model"}</span>
            <progress value={step?.[0] ?? 0} max={step?.[1] ?? 1} />
          </label>
        )}
        <Problem text={error} />
      </div>
      <Composer label="Prompt" verb="Generate" canSend={canSend} onSend={onSend} />
    </>
  );
}

function Figure({ picture: { prompt, png, seed } }: { picture: Picture }): VNode {
  const source = `data:image/png;base64,${png}`;
  return (
    <figure class="stack tight">
      <img src={source} alt={prompt} />
      <figcaption class="row spread">
        <span class="muted">Seed {seed}</span>
        <a href={source} download={`berth-${seed}.png`}>
          Download
        </a>
      </figcaption>
    </figure>
  );
}

export function ImageFields(): VNode {
  const bind = binder(useStore(options), (change) => options.patch(change));
  return (
    <>
      <TextField
        label="Negative prompt"
        placeholder="What to leave out"
        rows={3}
        {...bind("negativePrompt")}
      />
      <TextField label="Size" placeholder="512x512" {...bind("size")} />
      <div class="field-grid">
        <NumberField {...PLAYGROUND_NUMBERS.steps} {...bind("steps")} />
        <NumberField {...PLAYGROUND_NUMBERS.seed} {...bind("seed")} />
      </div>
    </>
  );
}
