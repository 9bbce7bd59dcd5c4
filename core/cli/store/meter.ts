import { plain } from "../../../spec/text.ts";
import { formatBytes } from "../../../spec/units.ts";

const REDRAW_MS = 200;

/** One line of a terminal that is redrawn as work goes on, and cleared when disposed. Quick work shows nothing. */
export function workLine(): { show(text: string): void } & Disposable {
  let drawnAt = Date.now();
  let shown = false;
  return {
    show(text) {
      if (!process.stderr.isTTY || Date.now() - drawnAt < REDRAW_MS) return;
      drawnAt = Date.now();
      shown = true;
      draw(text);
    },
    [Symbol.dispose]() {
      if (shown) draw("");
    },
  };
}

/** Counts the bytes that `work` reads, on such a line. */
export async function metered<T>(
  label: string,
  files: readonly { size: number }[],
  work: (onBytes: (count: number) => void) => Promise<T>,
): Promise<T> {
  const total = files.reduce((sum, { size }) => sum + size, 0);
  let bytes = 0;
  using line = workLine();
  return await work((count) => {
    bytes += count;
    line.show(`${label}: ${formatBytes(bytes)}${bytes <= total ? ` of ${formatBytes(total)}` : ""}`);
  });
}

function draw(text: string): void {
  process.stderr.write(`\r\x1b[K${plain(text).slice(0, (process.stderr.columns || 80) - 1)}`);
}
