import type { ComponentChildren, VNode } from "preact";
import { messageOf } from "../../../../spec/errors.ts";
import { outage } from "../api/connection.ts";
import { useStore } from "../state/store.ts";

export type Tone = "good" | "busy" | "bad" | "plain";

export function Problem({ text }: { text: string | undefined }): VNode | null {
  if (text === undefined) return null;
  return (
    <p class="problem" role="alert">
      {text}
    </p>
  );
}

/** What `check` throws, as text. */
export function problemWith(check: () => unknown): string | undefined {
  try {
    check();
    return undefined;
  } catch (error) {
    return messageOf(error);
  }
}

export function OutageBanner(): VNode | null {
  const error = useStore(outage);
  if (error === undefined) return null;
  return (
    <p class="outage" role="alert">
      {error.message} This page keeps trying.
    </p>
  );
}

/** Stands where there is nothing to show, and says what to do next. */
export function Empty({ title, children }: { title: string; children: ComponentChildren }): VNode {
  return (
    <div class="empty">
      <h2>{title}</h2>
      <p class="muted">{children}</p>
    </div>
  );
}

export function Status({ tone, children }: { tone: Tone; children: ComponentChildren }): VNode {
  return <span class={`status ${tone}`}>{children}</span>;
}

export function LiveStatus({ problem }: { problem: string | undefined }): VNode {
  return (useStore(outage) ?? problem) ? (
    <Status tone="bad">Reconnecting</Status>
  ) : (
    <Status tone="good">Live</Status>
  );
}
