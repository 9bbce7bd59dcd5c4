import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { displayName } from "../../../../spec/reference.ts";
import { firstChatModel, type ListedModel, type Profile, useModels, useProfile } from "../api/models.ts";
import { Empty, Problem, problemWith } from "../components/feedback.tsx";
import { SelectField } from "../components/forms.tsx";
import { PageHeader } from "../components/layout.tsx";
import { linkTo } from "../state/location.ts";
import { useStore } from "../state/store.ts";
import { listings } from "./archive.ts";
import { pending } from "./attach.tsx";
import { type ApiName, type Call, type ChatOptions, chatCall, imageCall } from "./calls.ts";
import { Chat, ChatFields } from "./chat.tsx";
import { conversation, restoreConversations, startConversation } from "./chat-state.ts";
import { branchTo, messagesOf } from "./conversation.ts";
import { Conversations } from "./conversations.tsx";
import { CopyAsDialog } from "./copy-as.tsx";
import { ImageFields, Images } from "./images.tsx";
import { Speech, SpeechFields } from "./speech.tsx";
import { dictations } from "./speech-state.ts";
import { gallery, options, work } from "./state.ts";

export function PlaygroundView({ item }: { item: string }): VNode {
  const { data: models, error } = useModels();
  const chosen = useStore(options).model;
  const hasConversations = useStore(listings).length > 0;
  const [isRestored, setRestored] = useState(false);
  useEffect(() => void restoreConversations().then(() => setRestored(true)), []);
  useEffect(() => {
    if (item === "") return;
    options.patch({ model: item });
    // The address has done its job, and must not undo a later choice on reload.
    location.replace(linkTo("playground"));
  }, [item]);
  const name = item || chosen;
  useEffect(() => {
    if (name !== "" || !models?.length) return;
    // By the time it is found, the user may have chosen another.
    void firstChatModel(models).then((model) => options.value.model || options.patch({ model }));
  }, [name, models?.length]);

  const isEmpty = models?.length === 0 && !hasConversations && name === "";
  if (models && isRestored && !isEmpty && item === "") return <Playground name={name} models={models} />;
  return (
    <>
      <PageHeader title="Playground" />
      <Problem text={error} />
      {isRestored && isEmpty && (
        <div class="card">
          <Empty title="No model to try">
            <a href={linkTo("models")}>Pull a model</a>, then come back.
          </Empty>
        </div>
      )}
    </>
  );
}

/** The request that Send would make. With nothing typed, it is the last one sent. */
function nextChatCall(dialect: ApiName, model: string, chosen: ChatOptions): Call {
  const [text, { attachments }] = [options.value.draft, pending.value];
  const branch = branchTo(conversation.value, conversation.value.last);
  const last = branch.at(-1);
  const messages =
    text === "" && attachments.length === 0 && last
      ? messagesOf(branch.slice(0, -1), last.question)
      : messagesOf(branch, { text: text || "Hello", attachments });
  return chatCall(dialect, model, messages, chosen);
}

/** Why the chosen model is of no use here, if it is not. */
function unfitness(
  name: string,
  models: readonly ListedModel[],
  profile: Profile | undefined,
): string | undefined {
  if (name === "") return models.length === 0 ? "There is no model to try. Pull one first." : undefined;
  if (!models.some((model) => model.name === name))
    return `${displayName(name)} is no longer in the store. Choose another model to go on.`;
  if (!profile || profile.capabilities.some((offer) => ["generate", "image", "transcribe"].includes(offer)))
    return undefined;
  return `This model does not chat, draw or listen. It offers: ${profile.capabilities.join(", ")}. Call it through the API, or choose another model.`;
}

function Playground({ name, models }: { name: string; models: readonly ListedModel[] }): VNode {
  const isStored = models.some((model) => model.name === name);
  const { data: profile, error } = useProfile(isStored ? name : undefined);
  const [isCopying, setCopying] = useState(false);
  const values = useStore(options);
  const isBusy = useStore(work) !== undefined;
  // The chat stays on show while a model's profile is on its way, and the daemon refuses what the model lacks.
  const lacks = (offer: Profile["capabilities"][number]): boolean =>
    profile?.capabilities.includes(offer) === false;
  const draws = lacks("generate") && !lacks("image");
  const listens = lacks("generate") && !draws && !lacks("transcribe");
  const chosen = { ...values, think: values.think || lacks("reasoning") };
  const obstacle =
    unfitness(name, models, profile) ??
    problemWith(() =>
      draws ? imageCall(name, "", values) : listens || chatCall("openai", name, [], chosen),
    );
  const canSend = name !== "" && obstacle === undefined;

  const callIn = (dialect: ApiName): Call =>
    draws
      ? imageCall(name, values.draft || "A harbour at dawn", values)
      : nextChatCall(dialect, name, chosen);
  const clear = (): void =>
    draws ? gallery.set({ pictures: [] }) : listens ? dictations.set([]) : startConversation();
  const choices = models.map((model): [string, string] => [model.name, model.label]);
  if (!isStored) choices.unshift([name, name && `${displayName(name)} (deleted)`]);
  return (
    <>
      <PageHeader title="Playground">
        <div class="row">
          <button type="button" disabled={!canSend || listens} onClick={() => setCopying(true)}>
            Copy as code
          </button>
          <button type="button" disabled={isBusy} onClick={clear}>
            {draws || listens ? "Clear" : "New chat"}
          </button>
        </div>
      </PageHeader>
      <Problem text={obstacle ?? (error && `This model cannot run. ${error}`)} />
      <div class="playground fill">
        <div class="card padded model-choice">
          <SelectField
            label="Model"
            choices={choices}
            value={name}
            onChange={(model) => options.patch({ model })}
          />
        </div>
        <div class="card stage">
          {draws ? (
            <Images model={name} canSend={canSend} />
          ) : listens ? (
            <Speech model={name} />
          ) : (
            <Chat model={name} chosen={chosen} seesImages={!lacks("vision")} canSend={canSend} />
          )}
        </div>
        <div class="card padded stack options">
          {draws ? (
            <ImageFields />
          ) : listens ? (
            <SpeechFields />
          ) : (
            <ChatFields canReason={profile !== undefined && !lacks("reasoning")} />
          )}
        </div>
        <Conversations />
      </div>
      {isCopying && canSend && <CopyAsDialog callIn={callIn} onClose={() => setCopying(false)} />}
    </>
  );
}
