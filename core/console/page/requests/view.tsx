import type { VNode } from "preact";
import { useState } from "preact/hooks";
import type { RequestRecord } from "../../../observe/request-log.ts";
import { BASE_URL, client } from "../api/client.ts";
import { eventsOf } from "../api/streams.ts";
import { Empty, LiveStatus, Problem } from "../components/feedback.tsx";
import { FilterBox } from "../components/forms.tsx";
import { PageHeader } from "../components/layout.tsx";
import { clockTime, count, duration, percent, rate } from "../format.ts";
import { useStream } from "../state/hooks.ts";
import { linkTo } from "../state/location.ts";
import { Observable, useStore } from "../state/store.ts";
import { Charts } from "./charts.tsx";
import { RequestDetails } from "./details.tsx";
import { cachedShare, modelOf, RequestStatus } from "./figures.tsx";

/** As many as the daemon keeps. */
const MAX_RECORDS = 500;

/** Kept here, so that it survives a look at one request. */
const filterText = new Observable("");

export function RequestsView({ item }: { item: string }): VNode {
  return item === "" ? <RequestList /> : <RequestDetails key={item} id={item} />;
}

function withRecord(records: readonly RequestRecord[], record: RequestRecord): RequestRecord[] {
  const index = records.findIndex(({ id }) => id === record.id);
  return index < 0 ? [...records, record].slice(-MAX_RECORDS) : records.with(index, record);
}

function RequestList(): VNode {
  const [records, setRecords] = useState<readonly RequestRecord[]>();
  const filter = useStore(filterText);
  const headers = { accept: "text/event-stream" };
  // The daemon does the filtering, since only it has the prompts.
  const path = `/engines/activity?${new URLSearchParams({ filter })}`;
  const problem = useStream(
    async (signal) => eventsOf(await client.send("GET", path, { headers, signal })),
    ({ event, data }) => {
      if (event === "existing") setRecords(JSON.parse(data));
      if (event === "request") setRecords((known = []) => withRecord(known, JSON.parse(data)));
    },
    [path],
  );
  const shown = records ?? [];
  return (
    <>
      <PageHeader title="Requests">
        <div class="row loose">
          <LiveStatus problem={problem} />
          <FilterBox label="Filter requests" value={filter} onChange={(text) => filterText.set(text)} />
        </div>
      </PageHeader>
      <Problem text={problem} />
      <Charts records={shown} />
      {records && (
        <div class="card scroll-x">
          {shown.length > 0 && <RequestTable records={shown.toReversed()} />}
          {shown.length === 0 && filter !== "" && (
            <Empty title="No request matches">
              Filter by model, caller, client, API, status or ID, or by words of a recent prompt or answer.
            </Empty>
          )}
          {shown.length === 0 && filter === "" && (
            <Empty title="No requests yet">
              Try a model in the <a href={linkTo("playground")}>playground</a>, or point a client at{" "}
              <code>{BASE_URL}/v1</code>.
            </Empty>
          )}
        </div>
      )}
    </>
  );
}

function RequestTable({ records }: { records: readonly RequestRecord[] }): VNode {
  return (
    <table class="list" aria-label="Requests">
      <thead>
        <tr>
          <th>Time</th>
          <th>Model</th>
          <th class="wide-only">Caller</th>
          <th class="wide-only">API</th>
          <th>Status</th>
          <th class="wide-only right">Tokens in</th>
          <th class="wide-only right">Out</th>
          <th class="wide-only right">First token</th>
          <th class="wide-only right">Tokens/s</th>
          <th class="right">Cached</th>
        </tr>
      </thead>
      <tbody>
        {records.map((record) => (
          <RequestRow key={record.id} record={record} />
        ))}
      </tbody>
    </table>
  );
}

function RequestRow({ record }: { record: RequestRecord }): VNode {
  return (
    <tr>
      <td class="muted">{clockTime(record.startedAt)}</td>
      <td class="name">
        <a href={linkTo("requests", record.id)}>{modelOf(record)}</a>
      </td>
      <td class="wide-only clip" title={record.userAgent}>
        {record.caller}
      </td>
      <td class="wide-only">{record.dialect}</td>
      <td>
        <RequestStatus status={record.status} />
      </td>
      <td class="wide-only right">{count(record.usage?.promptTokens)}</td>
      <td class="wide-only right">{count(record.usage?.completionTokens)}</td>
      <td class="wide-only right">{duration(record.firstTokenMs)}</td>
      <td class="wide-only right">{rate(record.tokensPerSecond)}</td>
      <td class="right">{percent(cachedShare([record]))}</td>
    </tr>
  );
}
