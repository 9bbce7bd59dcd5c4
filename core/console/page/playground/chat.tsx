import type { VNode } from "preact";
import { useIsAdmin } from "../api/models.ts";
import { Empty, Problem } from "../components/feedback.tsx";
import { binder, Checkbox, NumberField, TextField } from "../components/forms.tsx";
import { useFollowEnd } from "../state/hooks.ts";
import { useStore } from "../state/store.ts";
import { Attachments, attachFiles, onDroppedFiles, pending } from "./attach.tsx";
import { type ChatOptions, PLAYGROUND_NUMBERS } from "./calls.ts";
import { ask, conversation } from "./chat-state.ts";
import { Composer } from "./composer.tsx";
import { branchTo, type UserMessage, versionsOf } from "./conversation.ts";
import { options, work } from "./state.ts";
import { TurnView } from "./turn.tsx";

export function Chat(props: {
  model: string;
  chosen: ChatOptions;
  seesImages: boolean;
  canSend: boolean;
}): VNode {
  const current = useStore(conversation);
  const { attachments, problem } = useStore(pending);
  const isBusy = useStore(work) !== undefined;
  const isAdmin = useIsAdmin();
  const scroll = useFollowEnd();
  const askAfter = (parent: number | undefined, question: UserMessage): void => {
    scroll.follow();
    void ask(props.model, props.chosen, question, parent, isAdmin);
  };
  const onSend = (text: string): void => {
    options.patch({ draft: "" });
    pending.set({ attachments: [] });
    askAfter(current.last, { text, attachments });
  };
  const onFiles = (files: File[]): Promise<void> => attachFiles(files, props.seesImages);
  const onDrag = onDroppedFiles(onFiles);
  return (
    // biome-ignore lint/a11y/noStaticElementInteractions: the Attach button does the same by keyboard.
    <div class="chat" onDragOver={onDrag} onDrop={onDrag}>
      <div
        class="transcript"
        role="log"
        aria-label="Conversation"
        ref={scroll.ref}
        onScroll={scroll.onScroll}
      >
        {current.turns.length === 0 && (
          <Empty title="Ask something">
            Enter sends, Shift+Enter starts a new line, and Esc stops an answer. Drop or paste a file to
            attach it.
          </Empty>
        )}
        {branchTo(current, current.last).map((turn) => (
          <TurnView
            // The same key for every version, so that the arrows keep the focus.
            key={`${current.id}/${turn.parent}`}
            turn={turn}
            versions={versionsOf(current, turn)}
            isBusy={isBusy}
            canAsk={props.canSend && !isBusy}
            onAskAgain={(question) => askAfter(turn.parent, question)}
          />
        ))}
      </div>
      <div class="pending stack tight">
        <Problem text={problem} />
        <Attachments attachments={attachments} onChange={(kept) => pending.set({ attachments: kept })} />
      </div>
      <Composer
        label="Message"
        verb="Send"
        canSend={props.canSend}
        hasFiles={attachments.length > 0}
        onSend={onSend}
        onFiles={onFiles}
      />
    </div>
  );
}

export function ChatFields({ canReason }: { canReason: boolean }): VNode {
  const bind = binder(useStore(options), (change) => options.patch(change));
  return (
    <>
      <TextField label="System prompt" placeholder="The model's own" rows={5} {...bind("system")} />
      <div class="field-grid">
        <NumberField {...PLAYGROUND_NUMBERS.temperature} {...bind("temperature")} />
        <NumberField {...PLAYGROUND_NUMBERS.maxTokens} {...bind("maxTokens")} />
      </div>
      {canReason && <Checkbox label="Think before answering" {...bind("think")} />}
    </>
  );
}
