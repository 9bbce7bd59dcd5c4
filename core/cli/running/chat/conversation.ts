import { BerthError, messageOf } from "../../../../spec/errors.ts";
import { displayName } from "../../../../spec/reference.ts";
import { homePaths } from "../../../config/home.ts";
import { notice, noticeError, print } from "../../output.ts";
import { preload } from "../obtain-model.ts";
import { messageContent } from "./attachments.ts";
import { commandIn, obey } from "./commands.ts";
import type { Draft } from "./draft.ts";
import { withoutFence } from "./fence.ts";
import { History } from "./history.ts";
import { LineEditor } from "./line-editor.ts";
import { printReply } from "./reply.ts";
import type { ChatMessage, ChatSession } from "./session.ts";

async function ask(session: ChatSession, draft: Draft, signal: AbortSignal): Promise<void> {
  const question: ChatMessage = { role: "user", content: messageContent(draft, session.model) };
  const answer = await printReply(session, question, signal);
  if (answer.content !== "") session.turns.push(question, answer);
}

/** Chats on the terminal until the person leaves. */
export async function chat(session: ChatSession): Promise<void> {
  // A failure to load shows with the first message.
  preload(session.client, session.model.name).catch(() => undefined);
  const savesHistory = !process.env.BERTH_NOHISTORY && !process.env.DOCKER_MODEL_NOHISTORY;
  const history = await History.open(savesHistory ? homePaths(session.home).chatHistory : undefined);
  using editor = new LineEditor(history);
  notice(`Chatting with ${displayName(session.model.name)}. /? for help, /bye to leave.`);

  for await (const { draft, signal } of editor) {
    const [command, message] = [commandIn(draft), withoutFence(draft)];
    if (message.text.trim() === "") continue;
    if (session.keepsHistory) history.add(draft);
    try {
      if (command === undefined) await ask(session, message, signal);
      else if ((await obey(command, { session, signal })) === "leave") return;
    } catch (error) {
      const advice = BerthError.is(error, "context_length_exceeded") ? " /clear starts afresh." : "";
      if (!signal.aborted) noticeError(`${messageOf(error)}${advice}`);
    }
    print();
  }
}
