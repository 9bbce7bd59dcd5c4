import { Counter, Gauge, Histogram, Registry } from "prom-client";
import type { Scheduler } from "../scheduler/scheduler.ts";
import type { RequestLog, RequestRecord } from "./request-log.ts";
import type { UsageRow } from "./usage-rows.ts";

const SECONDS = [0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300];

/** Prometheus metrics. Only stored models become labels, so callers cannot grow the set. */
export function createMetrics(requests: RequestLog, scheduler: Scheduler): Registry {
  const registry = new Registry();
  const metric = (name: string, help: string, ...extra: string[]) => ({
    name: `berth_${name}`,
    help,
    labelNames: ["model", "backend", ...extra],
    registers: [registry],
  });

  const answered = new Counter(metric("requests_total", "Requests that used a model.", "dialect", "status"));
  const tokens = new Counter(metric("tokens_total", "Tokens; the kind prompt includes cached.", "kind"));
  const cacheHits = new Counter(metric("prompt_cache_hits_total", "Requests that reused cached tokens."));
  const firstToken = new Histogram({
    ...metric("time_to_first_token_seconds", "Time to the first token, load included."),
    buckets: SECONDS,
  });
  const duration = new Histogram({
    ...metric("request_duration_seconds", "Time to the end of the answer."),
    buckets: SECONDS,
  });

  requests.subscribe((record: RequestRecord) => {
    if (record.status === undefined) return;
    const labels = { model: record.modelName ?? "", backend: record.backend ?? "" };
    answered.inc({ ...labels, dialect: record.dialect, status: record.status });
    duration.observe(labels, (record.durationMs ?? 0) / 1000);
    if (record.firstTokenMs !== undefined) firstToken.observe(labels, record.firstTokenMs / 1000);
    if (record.usage === undefined) return;
    tokens.inc({ ...labels, kind: "prompt" }, record.usage.promptTokens);
    tokens.inc({ ...labels, kind: "cached" }, record.usage.cachedTokens);
    tokens.inc({ ...labels, kind: "completion" }, record.usage.completionTokens);
    cacheHits.inc(labels, record.usage.cachedTokens > 0 ? 1 : 0);
  });

  const loaded = () =>
    [...scheduler.runners].map((runner) => {
      const { stored, backend } = runner.plan;
      return { runner, labels: { model: stored.tags[0] ?? stored.id, backend: backend.name } };
    });
  new Gauge({
    ...metric("model_memory_bytes", "Memory set aside for a loaded model.", "pool"),
    collect() {
      this.reset();
      for (const { runner, labels } of loaded()) {
        this.set({ ...labels, pool: "ram" }, runner.memory.ramBytes);
        this.set({ ...labels, pool: "vram" }, runner.memory.vramBytes);
      }
    },
  });
  new Gauge({
    ...metric("model_requests", "Requests that hold a loaded model, running or waiting for a slot.", "state"),
    collect() {
      this.reset();
      for (const { runner, labels } of loaded()) {
        const running = Math.min(runner.leases, runner.plan.shape.slots);
        this.set({ ...labels, state: "running" }, running);
        this.set({ ...labels, state: "waiting" }, runner.leases - running);
      }
    },
  });
  const daemonGauge = (name: string, help: string, read: () => number): Gauge =>
    new Gauge({
      ...metric(name, help),
      labelNames: [],
      collect() {
        this.set(read());
      },
    });
  daemonGauge("queue_length", "Requests that wait for memory or for a slot.", () => scheduler.queueLength);
  daemonGauge("daemon_memory_bytes", "Resident memory of the daemon, without its workers.", () =>
    process.memoryUsage.rss(),
  );
  return registry;
}

/** The metrics by key, made afresh for each scrape from the rows that its caller may see. */
export function keyMetrics(rows: readonly UsageRow[]): Registry {
  const registry = new Registry();
  const counter = (name: string, help: string, ...extra: string[]): Counter =>
    new Counter({
      name: `berth_key_${name}`,
      help,
      labelNames: ["key", "model", ...extra],
      registers: [registry],
    });
  const requests = counter("requests_total", "Requests that asked for a model, by API key.");
  const tokens = counter("tokens_total", "Tokens by API key; the kind prompt includes cached.", "kind");
  for (const { key, model, ...counts } of rows) {
    requests.inc({ key, model }, counts.requests);
    for (const kind of ["prompt", "cached", "completion", "unfinished"] as const)
      tokens.inc({ key, model, kind }, counts[`${kind}_tokens`]);
  }
  return registry;
}
