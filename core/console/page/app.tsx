import type { ComponentType, VNode } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import { messageOf } from "../../../spec/errors.ts";
import { type Identity, identify, identity, signOut } from "./api/client.ts";
import { BackendsView } from "./backends/view.tsx";
import { Empty, OutageBanner, Problem } from "./components/feedback.tsx";
import { LogsView } from "./logs/view.tsx";
import { ModelsView } from "./models/view.tsx";
import { PlaygroundView } from "./playground/view.tsx";
import { RequestsView } from "./requests/view.tsx";
import { SignIn } from "./sign-in.tsx";
import { useConnectionWatch } from "./state/hooks.ts";
import { linkTo, place, type ViewName } from "./state/location.ts";
import { useStore } from "./state/store.ts";
import { switchTheme } from "./state/theme.ts";
import { UsageView } from "./usage/view.tsx";

interface View {
  name: ViewName;
  title: string;
  Content: ComponentType<{ item: string }>;
  /** Why. */
  needsAdmin?: string;
}

const HOLD_PROMPTS = "They can hold other people's prompts";

const VIEWS: readonly View[] = [
  { name: "models", title: "Models", Content: ModelsView },
  { name: "playground", title: "Playground", Content: PlaygroundView },
  {
    name: "backends",
    title: "Backends",
    Content: BackendsView,
    needsAdmin: "They name folders of this machine",
  },
  { name: "requests", title: "Requests", Content: RequestsView, needsAdmin: HOLD_PROMPTS },
  { name: "usage", title: "Usage", Content: UsageView },
  { name: "logs", title: "Logs", Content: LogsView, needsAdmin: HOLD_PROMPTS },
];

export function App(): VNode {
  const who = useStore(identity);
  const { view: name, item } = useStore(place);
  const view = VIEWS.find((candidate) => candidate.name === name);
  const main = useRef<HTMLElement>(null);
  const [problem, setProblem] = useState<string>();

  useConnectionWatch();
  useEffect(() => {
    identify().catch((error: unknown) => setProblem(messageOf(error)));
    // A link that was followed has left the page, and the keyboard would otherwise start again from the top.
    return place.subscribe(() => main.current?.focus());
  }, []);
  useEffect(() => {
    document.title = view ? `${view.title} · Berth` : "Berth";
  }, [view]);

  return (
    <>
      <TopBar current={view} who={typeof who === "object" ? who : undefined} />
      <OutageBanner />
      <main ref={main} tabIndex={-1} key={name}>
        {who === undefined && <Problem text={problem} />}
        {who === "signed-out" && <SignIn title="Sign in">This Berth asks for an API key.</SignIn>}
        {typeof who === "object" && <Page view={view} item={item} who={who} />}
      </main>
    </>
  );
}

function Page({ view, item, who }: { view?: View; item: string; who: Identity }): VNode {
  if (view === undefined) {
    return (
      <Empty title="There is no such page">
        Go to <a href={linkTo("models")}>Models</a>.
      </Empty>
    );
  }
  if (view.needsAdmin && who.scope !== "admin") {
    return (
      <SignIn title={`${view.title} need an admin key`}>
        {view.needsAdmin}, and {who.key_name ? `the key “${who.key_name}”` : "this browser"} may only run
        models.
      </SignIn>
    );
  }
  return <view.Content item={item} />;
}

function TopBar({ current, who }: { current?: View; who?: Identity }): VNode {
  return (
    <header class="top-bar">
      <a class="brand" href={linkTo("models")}>
        <img src="console/icon.svg" alt="" width={22} height={22} />
        Berth
      </a>
      <nav aria-label="Views">
        {who &&
          VIEWS.map((view) => (
            <a key={view.name} href={linkTo(view.name)} aria-current={view === current ? "page" : undefined}>
              {view.title}
            </a>
          ))}
      </nav>
      <div class="row">
        {who?.key_name && (
          <>
            <span class="muted clip">{who.key_name}</span>
            <button type="button" class="quiet" onClick={signOut}>
              Sign out
            </button>
          </>
        )}
        <button
          type="button"
          class="quiet"
          aria-label="Switch theme"
          title="Switch theme"
          onClick={switchTheme}
        >
          <svg class="icon" viewBox="0 0 16 16" aria-hidden="true">
            <circle cx="8" cy="8" r="6.25" fill="none" stroke="currentColor" stroke-width="1.5" />
            <path d="M8 2a6 6 0 0 1 0 12z" fill="currentColor" />
          </svg>
        </button>
      </div>
    </header>
  );
}
