import type { Client } from "../../client/client.ts";
import { type Wait, watchWait } from "../../client/wait-progress.ts";
import { paint } from "../output.ts";

const MAX_BAR_COLUMNS = 30;
const ERASE_LINE = "\r\x1b[K";

function lineOf({ label, share }: Wait, width: number): string {
  if (share === undefined) return `${label}…`.slice(0, width);
  const percent = `${Math.floor(share * 100)}%`.padStart(4);
  const columns = Math.min(MAX_BAR_COLUMNS, width - label.length - percent.length - 2);
  if (columns < 1) return `${label} ${percent}`.slice(0, width);
  const filled = Math.floor(columns * share);
  return `${label} ${paint("cyan", "█".repeat(filled), process.stderr)}${"░".repeat(columns - filled)} ${percent}`;
}

const isShown = (): boolean => process.stderr.isTTY && process.env.TERM !== "dumb";

/** One line of progress on a terminal, which leaves no trace. */
export class TransientLine implements Disposable {
  private shown = "";

  /** With nothing to show, it erases the line. */
  show(wait?: Wait): void {
    const line = wait && isShown() ? lineOf(wait, (process.stderr.columns || 80) - 1) : "";
    if (line !== this.shown) process.stderr.write(ERASE_LINE + line);
    this.shown = line;
  }

  [Symbol.dispose](): void {
    this.show();
  }
}

/** Shows how far a model has loaded or read its prompt, until disposed. */
export function waitBar(client: Client, model: string): Disposable {
  const stop = new AbortController();
  const line = new TransientLine();
  if (isShown()) void watchWait(client, model, stop.signal, (wait) => line.show(wait));
  return {
    [Symbol.dispose]() {
      stop.abort();
      line.show();
    },
  };
}
