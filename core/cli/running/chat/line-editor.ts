import { Draft } from "./draft.ts";
import { DraftView } from "./draft-view.ts";
import { EditBuffer } from "./edit-buffer.ts";
import { isInsideFence } from "./fence.ts";
import type { History } from "./history.ts";
import { BRACKETED_PASTE, type KeyboardInput, KeyReader } from "./keys.ts";

/** Reads messages from the terminal. What is typed during an answer waits for the next prompt. */
export class LineEditor implements Disposable {
  private readonly screen = [process.stdout, process.stderr].find(({ isTTY }) => isTTY) ?? process.stdout;
  /** Without one, the terminal's own line editing stays on. */
  private readonly view =
    this.screen.isTTY && process.env.TERM !== "dumb" ? new DraftView(this.screen) : undefined;
  private readonly keys = new KeyReader();
  private readonly inputs: KeyboardInput[] = [];
  private hasEnded = false;
  private wake?: () => void;
  private work?: AbortController;

  constructor(private readonly history: History) {
    this.takeTerminal(true);
    const onEnd = (): void => {
      this.hasEnded = true;
      this.wake?.();
    };
    process.stdin.setEncoding("utf8").on("end", onEnd).on("error", onEnd);
    process.stdin.on("data", (chunk: string) => this.receive([...this.keys.read(chunk)]));
    this.screen.on("resize", () => this.wake?.());
    if (!this.view) process.on("SIGINT", () => this.receive([{ key: "interrupt" }]));
  }

  /** Each message, with a signal for Ctrl-C while it is being answered. */
  async *[Symbol.asyncIterator](): AsyncGenerator<{ draft: Draft; signal: AbortSignal }> {
    for (let draft = await this.read(); draft; draft = await this.read()) {
      this.work = new AbortController();
      yield { draft, signal: this.work.signal };
      this.work = undefined;
    }
  }

  [Symbol.dispose](): void {
    if (!this.hasEnded) this.takeTerminal(false);
  }

  private takeTerminal(isOurs: boolean): void {
    if (!this.view) return;
    process.stdin.setRawMode(isOurs);
    this.screen.write(isOurs ? BRACKETED_PASTE.on : BRACKETED_PASTE.off);
  }

  private receive(inputs: readonly KeyboardInput[]): void {
    for (const input of inputs) {
      const key = "key" in input ? input.key : undefined;
      if (key === "interrupt" && this.work) this.work.abort();
      else if (key === "suspend" && this.work) this.suspend();
      else this.inputs.push(input);
    }
    this.wake?.();
  }

  private suspend(): void {
    this.takeTerminal(false);
    // The call returns when the shell continues us, or at once if there is no shell to do so.
    process.kill(process.pid, "SIGTSTP");
    this.takeTerminal(true);
  }

  /** Undefined when the person leaves. */
  private async read(): Promise<Draft | undefined> {
    const buffer = new EditBuffer(this.history.entries);
    if (!this.view) this.screen.write("> ");
    for (;;) {
      const input = this.inputs.shift();
      const { draft } = buffer;
      if (input === undefined) {
        if (this.hasEnded) return undefined;
        this.view?.draw(draft.text, buffer.cursor);
        await new Promise<void>((resolve) => {
          this.wake = resolve;
        });
      } else if ("text" in input)
        buffer.insert(input.pasted ? Draft.pasted(input.text) : Draft.typed(input.text));
      else if (input.key === "enter" && isInsideFence(draft)) buffer.press("newLine");
      else if (input.key === "enter" || (input.key === "endOfInput" && draft.text === "")) {
        this.view?.finish(draft.text);
        return input.key === "enter" ? draft : undefined;
      } else if (input.key === "interrupt") {
        this.view?.finish(`${draft.text}^C`);
        if (draft.text === "") this.screen.write("Use Ctrl-D or /bye to leave.\n");
        return Draft.EMPTY;
      } else if (input.key === "suspend") {
        this.view?.finish(draft.text);
        this.suspend();
      } else if (input.key === "clearScreen") this.view?.clearScreen();
      else buffer.press(input.key);
    }
  }
}
