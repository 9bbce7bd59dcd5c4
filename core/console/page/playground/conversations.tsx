import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { Problem } from "../components/feedback.tsx";
import { Dialog } from "../components/layout.tsx";
import { useStore } from "../state/store.ts";
import {
  adoptKeylessConversations,
  archiveProblem,
  hiddenConversations,
  type Listing,
  listings,
} from "./archive.ts";
import { conversation, forgetConversation, openConversation } from "./chat-state.ts";
import { work } from "./state.ts";

export function Conversations(): VNode {
  const all = useStore(listings);
  const current = useStore(conversation).id;
  const isBusy = useStore(work) !== undefined;
  const [doomed, setDoomed] = useState<Listing>();
  return (
    <section class="card conversations" aria-label="Conversations">
      <h2>Conversations</h2>
      <Problem text={useStore(archiveProblem)} />
      {all.length === 0 && <small>They are kept in this browser only.</small>}
      <Hidden />
      <ul>
        {all.map((listing) => (
          <li key={listing.id} aria-current={listing.id === current}>
            <button
              type="button"
              class="quiet title"
              title={listing.title}
              dir="auto"
              disabled={isBusy}
              onClick={() => openConversation(listing.id)}
            >
              {listing.title}
            </button>
            <button
              type="button"
              class="quiet small"
              aria-label={`Delete ${listing.title}`}
              disabled={isBusy}
              onClick={() => setDoomed(listing)}
            >
              ×
            </button>
          </li>
        ))}
      </ul>
      {doomed && (
        <Dialog title="Delete this conversation?" onClose={() => setDoomed(undefined)}>
          <p class="muted">{doomed.title}</p>
          <div class="row end">
            <button type="submit">Cancel</button>
            <button type="submit" class="danger" onClick={() => forgetConversation(doomed.id)}>
              Delete
            </button>
          </div>
        </Dialog>
      )}
    </section>
  );
}

function Hidden(): VNode {
  const { keyless, ofOtherKeys } = useStore(hiddenConversations);
  return (
    <>
      {keyless > 0 && (
        <small>
          This browser also has {keyless} made without an API key.{" "}
          <button type="button" class="small" onClick={adoptKeylessConversations}>
            Move to this key
          </button>
        </small>
      )}
      {ofOtherKeys > 0 && <small>This browser also has {ofOtherKeys} that only another API key shows.</small>}
    </>
  );
}
