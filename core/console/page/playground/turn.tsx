import type { VNode } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { displayName } from "../../../../spec/reference.ts";
import { useIsAdmin } from "../api/models.ts";
import { CopyButton } from "../components/code.tsx";
import { Problem, Status } from "../components/feedback.tsx";
import { Form } from "../components/forms.tsx";
import { count, percent, rate } from "../format.ts";
import { Markdown } from "../markdown/markdown.tsx";
import { linkTo } from "../state/location.ts";
import { useStore } from "../state/store.ts";
import { Attachments } from "./attach.tsx";
import { conversation, openEdits, showVersion, wait } from "./chat-state.ts";
import { submitOnEnter } from "./composer.tsx";
import { type AssistantMessage, isComing, type Turn, type UserMessage } from "./conversation.ts";

const ENDINGS: Readonly<Record<string, string>> = {
  stopped: "Stopped",
  length: "Cut off at the token limit",
};

interface TurnProps {
  turn: Turn;
  /** This turn and the others that were made in its place. */
  versions: readonly Turn[];
  isBusy: boolean;
  canAsk: boolean;
  onAskAgain(question: UserMessage): void;
}

export function TurnView({ turn, versions, isBusy, canAsk, onAskAgain }: TurnProps): VNode {
  const { question, answer } = turn;
  const editKey = `${conversation.value.id}/${turn.id}`;
  const edited = useStore(openEdits)[editKey];
  const setEdited = (next: UserMessage | undefined): void => openEdits.patch({ [editKey]: next });
  const isArriving = isComing(answer);
  return (
    <div class="stack tight">
      {edited ? (
        <Editor edited={edited} canAsk={canAsk} onSend={onAskAgain} onChange={setEdited} />
      ) : (
        <div class="asked">
          <Attachments attachments={question.attachments} />
          {question.text && (
            <p class="question verbatim" dir="auto">
              {question.text}
            </p>
          )}
          <div class="actions">
            <Versions turn={turn} versions={versions} isBusy={isBusy} />
            <CopyButton text={question.text} />
            <button type="button" class="quiet small" disabled={isBusy} onClick={() => setEdited(question)}>
              Edit
            </button>
          </div>
        </div>
      )}
      <article class="answer stack tight" aria-label="Answer" aria-busy={isArriving}>
        {answer.reasoning && (
          <details class="reasoning" open={answer.text === ""}>
            <summary>{isArriving && answer.text === "" ? "Thinking" : "Reasoning"}</summary>
            <Markdown text={answer.reasoning} />
          </details>
        )}
        {answer.text && <Markdown text={answer.text} />}
        {isArriving && !answer.text && !answer.reasoning && <Waiting />}
        <Problem text={answer.error} />
        {answer.isTooLong && <small>This message is not sent with later ones.</small>}
        <footer class="row wrap muted">
          <Figures answer={answer} />
          {isArriving && answer.text && <Status tone="busy">Answering</Status>}
          {!isArriving && (
            <div class="actions">
              <CopyButton text={answer.text} />
              <button
                type="button"
                class="quiet small"
                disabled={!canAsk}
                onClick={() => onAskAgain(question)}
              >
                Regenerate
              </button>
            </div>
          )}
        </footer>
      </article>
    </div>
  );
}

function Waiting(): VNode {
  const { label = "Waiting for the model", share } = useStore(wait) ?? {};
  return (
    <div class="stack tight waiting">
      <Status tone="busy">{share === undefined ? label : `${label}: ${percent(share)}`}</Status>
      {share !== undefined && <progress aria-label={label} value={share} />}
    </div>
  );
}

function Figures({ answer }: { answer: AssistantMessage }): VNode {
  const { model, ending = "", usage, tokensPerSecond, requestId } = answer;
  const isAdmin = useIsAdmin();
  const figures = usage && [
    `${count(usage.completion_tokens)} tokens`,
    `${rate(tokensPerSecond)} tokens/s`,
    `${count(usage.prompt_tokens_details.cached_tokens)} of ${count(usage.prompt_tokens)} prompt tokens cached`,
  ];
  return (
    <>
      <strong>{displayName(model)}</strong>
      <span>{[ENDINGS[ending], ...(figures ?? [])].filter(Boolean).join(" · ")}</span>
      {isAdmin && ending && requestId && <a href={linkTo("requests", requestId)}>Details</a>}
    </>
  );
}

function Versions({ turn, versions, isBusy }: Omit<TurnProps, "canAsk" | "onAskAgain">): VNode | null {
  if (versions.length < 2) return null;
  const index = versions.indexOf(turn);
  const step = (label: string, sign: string, to: Turn | undefined): VNode => (
    <button
      type="button"
      class="quiet small"
      aria-label={label}
      disabled={isBusy || !to}
      onClick={() => to && showVersion(to.id)}
    >
      {sign}
    </button>
  );
  return (
    <>
      {step("Previous version", "‹", versions[index - 1])}
      <small>
        {index + 1} / {versions.length}
      </small>
      {step("Next version", "›", versions[index + 1])}
    </>
  );
}

function Editor(props: {
  edited: UserMessage;
  canAsk: boolean;
  onSend(question: UserMessage): void;
  /** Undefined closes the editor. */
  onChange(edited: UserMessage | undefined): void;
}): VNode {
  const { edited, onChange: setEdited } = props;
  const box = useRef<HTMLTextAreaElement>(null);
  useEffect(() => box.current?.focus(), []);
  const canSend = props.canAsk && (edited.text.trim() !== "" || edited.attachments.length > 0);
  const send = (): void => {
    if (!canSend) return;
    setEdited(undefined);
    props.onSend(edited);
  };
  const onKeyDown = (event: KeyboardEvent): void => {
    submitOnEnter(event, send);
    if (event.key !== "Escape" || event.isComposing) return;
    event.preventDefault();
    setEdited(undefined);
  };
  return (
    <Form class="stack tight editor" onSubmit={send}>
      <Attachments
        attachments={edited.attachments}
        onChange={(attachments) => setEdited({ ...edited, attachments })}
      />
      <textarea
        ref={box}
        aria-label="Edited message"
        value={edited.text}
        onInput={(event) => setEdited({ ...edited, text: event.currentTarget.value })}
        onKeyDown={onKeyDown}
        dir="auto"
      />
      <div class="row end">
        <button type="button" class="small" onClick={() => setEdited(undefined)}>
          Cancel
        </button>
        <button type="submit" class="small primary" disabled={!canSend}>
          Send again
        </button>
      </div>
    </Form>
  );
}
