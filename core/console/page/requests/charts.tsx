import type { VNode } from "preact";
import type { RequestRecord } from "../../../observe/request-log.ts";
import { SelectField } from "../components/forms.tsx";
import { Card } from "../components/layout.tsx";
import { clockTime, count, percent, rate } from "../format.ts";
import { Observable, useStore } from "../state/store.ts";
import { cachedShare, modelOf } from "./figures.tsx";

/** With more, the bars would be too thin to point at on a phone. */
const MAX_BARS = 40;
/** A one-token answer can have a freak speed, which would flatten every other bar. */
const MAX_TIMES_USUAL = 4;

interface Chart {
  title: string;
  headline: string;
  caption: string;
  records: readonly RequestRecord[];
  measure(record: RequestRecord): number | undefined;
  format(value: number | undefined): string;
  top: number;
  topLabel: string;
}

/** Empty until a model is chosen. Kept here, so that it survives a look at one request. */
const chosenModel = new Observable("");

/** One model at a time, since the speeds of two say nothing together. `records` come oldest first. */
export function Charts({ records }: { records: readonly RequestRecord[] }): VNode | null {
  const chosen = useStore(chosenModel);
  const answered = records.filter(({ finishReason }) => finishReason !== undefined);
  const models = [...new Set(answered.map(modelOf))].sort();
  const latest = answered.at(-1);
  if (latest === undefined) return null;
  const model = models.includes(chosen) ? chosen : modelOf(latest);
  return (
    <>
      <div class="chart-choice">
        <SelectField
          label="Charts for"
          choices={models.map((name) => [name, name])}
          value={model}
          onChange={(name) => chosenModel.set(name)}
        />
      </div>
      <ModelCharts answered={answered.filter((record) => modelOf(record) === model).slice(-MAX_BARS)} />
    </>
  );
}

function ModelCharts({ answered }: { answered: readonly RequestRecord[] }): VNode {
  const speeds = answered.flatMap(({ tokensPerSecond }) => tokensPerSecond ?? []).sort((a, b) => a - b);
  const quantile = (share: number): number | undefined => speeds[Math.floor((speeds.length - 1) * share)];
  const fastest = quantile(1) ?? 1;
  const topSpeed = roundUp(Math.min(fastest, (quantile(0.9) ?? 1) * MAX_TIMES_USUAL));
  return (
    <div class="columns">
      <BarChart
        title="Tokens per second"
        headline={rate(quantile(0.5))}
        caption="median"
        records={answered}
        measure={({ tokensPerSecond }) => tokensPerSecond}
        format={rate}
        top={topSpeed}
        topLabel={count(topSpeed) + (fastest > topSpeed ? "+" : "")}
      />
      <BarChart
        title="Cache hit rate"
        headline={percent(cachedShare(answered))}
        caption="of prompt tokens"
        records={answered}
        measure={(record) => cachedShare([record])}
        format={percent}
        top={1}
        topLabel="100%"
      />
    </div>
  );
}

/** To one significant digit. */
export function roundUp(value: number): number {
  const unit = 10 ** Math.max(0, Math.floor(Math.log10(value)));
  return Math.max(1, Math.ceil(value / unit) * unit);
}

function BarChart({ title, headline, caption, records, measure, format, top, topLabel }: Chart): VNode {
  const summary = (
    <span class="muted">
      <strong class="figure">{headline}</strong> {caption}
    </span>
  );
  const span = records.length === 1 ? "The last answer" : `The last ${records.length} answers, oldest first`;
  return (
    <Card title={title} aside={summary}>
      <div class="chart">
        <div class="axis" aria-hidden="true">
          <span>{topLabel}</span>
          <span>0</span>
        </div>
        <svg
          viewBox={`0 0 ${MAX_BARS} 100`}
          preserveAspectRatio="none"
          role="img"
          aria-label={`${title} by answer`}
        >
          {records.map((record, index) => {
            // A sliver, so that zero is seen to be an answer too.
            const height = Math.max(2, 100 * Math.min(1, (measure(record) ?? 0) / top));
            return (
              <rect key={record.id} x={index + 0.15} y={100 - height} width={0.7} height={height}>
                <title>{`${format(measure(record))} · ${clockTime(record.startedAt)}`}</title>
              </rect>
            );
          })}
        </svg>
        <small>{span}</small>
      </div>
    </Card>
  );
}
