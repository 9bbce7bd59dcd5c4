import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import type { RequestReport } from "../../../api/runner/watch-routes.ts";
import { indented, type Passage, passagesOf } from "../../../observe/passages.ts";
import type { RequestBodies, RequestRecord } from "../../../observe/request-log.ts";
import { CodeBlock } from "../components/code.tsx";
import { Empty, Problem } from "../components/feedback.tsx";
import { Card, Facts, PageHeader } from "../components/layout.tsx";
import { count, duration, rate } from "../format.ts";
import { useResource } from "../state/hooks.ts";
import { linkTo } from "../state/location.ts";
import { CacheCard } from "./cache.tsx";
import { modelOf, RequestStatus } from "./figures.tsx";

const RUNNING_POLL_MS = 1000;
/** Even a loaded model takes a moment to reach. */
const NOTABLE_WAIT_MS = 50;

export function RequestDetails({ id }: { id: string }): VNode {
  const [pollMs, setPollMs] = useState<number>();
  const path = `/engines/activity/${encodeURIComponent(id)}`;
  const { data: record, error } = useResource<RequestReport>(path, pollMs);
  const isRunning = record !== undefined && record.status === undefined;
  useEffect(() => setPollMs(isRunning ? RUNNING_POLL_MS : undefined), [isRunning]);

  return (
    <>
      <PageHeader title={record ? modelOf(record) : "Request"} back={["Requests", linkTo("requests")]} />
      <Problem text={error ?? record?.error} />
      {record && (
        <>
          <div class="columns">
            <Summary record={record} />
            {record.usage && record.finishReason && (
              <CacheCard
                usage={record.usage}
                divergence={record.bodies?.cacheDivergence}
                otherCaller={record.cachedForOtherKey}
              />
            )}
          </div>
          {record.bodies ? <Bodies bodies={record.bodies} /> : <NoBodies keepsBodies={record.keepsBodies} />}
        </>
      )}
    </>
  );
}

function Summary({ record }: { record: RequestRecord }): VNode {
  const { usage, firstTokenMs, loadMs, tokensPerSecond, durationMs } = record;
  const loading =
    loadMs !== undefined && loadMs >= NOTABLE_WAIT_MS
      ? `, with ${duration(loadMs)} waiting for the model`
      : "";
  return (
    <Card title="Request" aside={<RequestStatus status={record.status} />}>
      <Facts
        rows={[
          ["Started", new Date(record.startedAt).toLocaleString()],
          ["Route", `${record.method} ${record.url} (${record.dialect})`],
          ["Caller", record.caller],
          ["Client", record.userAgent],
          ["Backend", record.backend],
          ["Tokens", usage && `${count(usage.promptTokens)} in, ${count(usage.completionTokens)} out`],
          ["First token", firstTokenMs === undefined ? undefined : duration(firstTokenMs) + loading],
          ["Speed", tokensPerSecond === undefined ? undefined : `${rate(tokensPerSecond)} tokens/s`],
          ["Took", durationMs === undefined ? undefined : duration(durationMs)],
          ["Ended by", record.finishReason],
          ["Audio", record.audioSeconds === undefined ? undefined : `${Math.round(record.audioSeconds)} s`],
          ["Inputs cut short", record.truncatedInputs],
          ["ID", <code key="id">{record.id}</code>],
        ]}
      />
    </Card>
  );
}

function NoBodies({ keepsBodies }: { keepsBodies: boolean }): VNode {
  return (
    <div class="card">
      {keepsBodies ? (
        <Empty title="The prompt and answer are gone">
          Berth keeps them only for the latest requests. Send it again to see them.
        </Empty>
      ) : (
        <Empty title="Prompts and answers are not recorded">
          To see them, set <code>record_bodies: true</code> in config.yaml and restart Berth.
        </Empty>
      )}
    </div>
  );
}

function Bodies({ bodies }: { bodies: RequestBodies }): VNode {
  const prompt = passagesOf(bodies.request);
  const answer = [
    { role: "reasoning", text: bodies.reasoning },
    { role: "assistant", text: bodies.text },
    ...bodies.toolCalls.map((call) => ({ role: "tool call", text: `${call.name} ${call.arguments}` })),
  ].filter(({ text }) => text !== "");
  return (
    <>
      {bodies.truncated && (
        <p class="muted">This request was too long to keep whole. The model saw all of it.</p>
      )}
      <Card title="Prompt">
        <Passages passages={prompt} />
        <details open={prompt.length === 0}>
          <summary>JSON as sent</summary>
          <CodeBlock text={indented(bodies.request)} />
        </details>
      </Card>
      {answer.length > 0 && (
        <Card title="Answer">
          <Passages passages={answer} />
        </Card>
      )}
    </>
  );
}

function Passages({ passages }: { passages: readonly Passage[] }): VNode {
  return (
    <div class="passages">
      <Facts rows={passages.map(({ role, text }) => [role, text])} />
    </div>
  );
}
