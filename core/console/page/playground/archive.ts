import { createStore, delMany, get, getMany, keys, set, setMany, update } from "idb-keyval";
import { messageOf } from "../../../../spec/errors.ts";
import { identity } from "../api/client.ts";
import { Observable } from "../state/store.ts";
import type { ChatOptions } from "./calls.ts";
import { type Conversation, withTurn } from "./conversation.ts";

const TITLE_LENGTH = 80;

/** Kept apart from its conversation, so that a list does not read every image. */
export interface Listing {
  id: string;
  title: string;
  changedAt: number;
}

export interface Saved {
  conversation: Conversation;
  options: ChatOptions & { model: string };
}

/** Newest first. */
export const listings = new Observable<readonly Listing[]>([]);
/** How many conversations this browser holds that were made with no API key, or with another one. */
export const hiddenConversations = new Observable({ keyless: 0, ofOtherKeys: 0 });
export const archiveProblem = new Observable<string | undefined>(undefined);
/** Tells the other tabs that a conversation has changed. */
export const otherTabs = new BroadcastChannel("berth.conversations");

const database = createStore("berth", "conversations");

let lastOwner = "";

/** Each API key has its own conversations, as two people may share a browser. */
export function owner(): string {
  // An answer may end after its key was revoked, and still belongs to that key.
  if (typeof identity.value === "object") lastOwner = identity.value.key_name ?? "";
  return lastOwner;
}

function keyOf(kind: "listing" | "saved", id = "", whose = owner()): string {
  return `${kind}/${encodeURIComponent(whose)}/${id}`;
}

/** Storage may be blocked or full. The chat then goes on, and says that it is not being kept. */
async function attempt<Result>(work: () => Promise<Result>): Promise<Result | undefined> {
  try {
    return await work();
  } catch (error) {
    archiveProblem.set(`This browser is not keeping conversations: ${messageOf(error)}`);
    return undefined;
  }
}

export async function readListings(): Promise<void> {
  await attempt(async () => {
    const all = (await keys<string>(database)).filter((key) => key.startsWith("listing/"));
    const own = all.filter((key) => key.startsWith(keyOf("listing")));
    const keyless = owner() === "" ? 0 : all.filter((key) => key.startsWith(keyOf("listing", "", ""))).length;
    hiddenConversations.set({ keyless, ofOtherKeys: all.length - own.length - keyless });
    const found = await getMany<Listing | undefined>(own, database);
    listings.set(found.filter((listing) => listing !== undefined).sort((a, b) => b.changedAt - a.changedAt));
  });
}

export function readConversation(id: string): Promise<Saved | undefined> {
  return attempt(() => get<Saved>(keyOf("saved", id), database));
}

async function change(work: () => Promise<unknown>): Promise<void> {
  await attempt(async () => {
    await work();
    archiveProblem.set(undefined);
    otherTabs.postMessage("changed");
  });
  await readListings();
}

/** Applies `edit` to what is stored in one transaction, so that no tab overwrites another. `shown` has it already. */
export function updateConversation(
  shown: Conversation,
  edit: (stored: Conversation) => Conversation,
  options: Saved["options"],
): Promise<void> {
  const { id, turns } = shown;
  const { text = "", attachments = [] } = turns[0]?.question ?? {};
  const title = (text.trim() || attachments[0]?.name || "").slice(0, TITLE_LENGTH);
  // A write that failed earlier may have left turns out.
  const completed = ({ conversation }: Saved): Conversation =>
    turns
      .filter((turn) => !conversation.turns.some(({ id }) => id === turn.id))
      .reduce(withTurn, conversation);
  const next = (saved: Saved | undefined): Saved => ({
    conversation: saved ? edit(completed(saved)) : shown,
    options,
  });
  return change(() =>
    Promise.all([
      update(keyOf("saved", id), next, database),
      set(keyOf("listing", id), { id, title, changedAt: Date.now() } satisfies Listing, database),
    ]),
  );
}

export function deleteConversation(id: string): Promise<void> {
  return change(() => delMany([keyOf("listing", id), keyOf("saved", id)], database));
}

/** Gives the key in use the conversations that were made with none. */
export function adoptKeylessConversations(): Promise<void> {
  return change(async () => {
    const keyless = (await keys<string>(database)).filter((key) => key.includes("//"));
    const values = await getMany(keyless, database);
    const moved = (key: string): string => key.replace("//", `/${encodeURIComponent(owner())}/`);
    await setMany(
      keyless.map((key, index) => [moved(key), values[index]]),
      database,
    );
    await delMany(keyless, database);
  });
}
