import type { VNode } from "preact";
import type { CacheDivergence, Usage } from "../../../../sdk/index.ts";
import { Card } from "../components/layout.tsx";
import { count, percent } from "../format.ts";

/** A line break or a tab is often the whole difference. */
function visible(text: string): string {
  return text.replaceAll("\n", "↵").replaceAll("\t", "→");
}

export function CacheCard(props: {
  usage: Usage;
  divergence?: CacheDivergence;
  otherCaller?: string;
}): VNode {
  const { usage, divergence, otherCaller } = props;
  const { cachedTokens, promptTokens } = usage;
  const summary = (
    <span class="muted">
      <strong class="figure">{percent(cachedTokens / Math.max(1, promptTokens))}</strong> cached
    </span>
  );
  return (
    <Card title="Prompt cache" aside={summary}>
      <progress
        aria-label="Cached share of the prompt"
        value={cachedTokens}
        max={Math.max(1, promptTokens)}
      />
      <p>
        {count(cachedTokens)} of {count(promptTokens)} prompt tokens came from the cache.
      </p>
      {otherCaller !== undefined && (
        <p>
          “{otherCaller}” had sent a prompt that starts the same way. Each API key has its own cache, so that
          none can learn what another has asked.
        </p>
      )}
      {cachedTokens === 0 && !divergence && otherCaller === undefined && (
        <p class="muted">Nothing like it was cached for this caller. Each API key has its own cache.</p>
      )}
      {divergence && <Divergence {...divergence} />}
    </Card>
  );
}

function Divergence({ tokenIndex, before, cached, prompt }: CacheDivergence): VNode {
  const shared = <span class="muted">{visible(before)}</span>;
  return (
    <>
      <p>The prompt first differs from the closest cached one after {count(tokenIndex)} tokens:</p>
      <dl class="divergence">
        <dt>Cached</dt>
        <dd>
          {shared}
          <del>{visible(cached)}</del>
        </dd>
        <dt>This one</dt>
        <dd>
          {shared}
          <ins>{visible(prompt)}</ins>
        </dd>
      </dl>
      <p class="muted">
        Everything from there on is computed again. If what changed is a date, an ID or the order of tools,
        keep it fixed or move it to the end.
      </p>
    </>
  );
}
