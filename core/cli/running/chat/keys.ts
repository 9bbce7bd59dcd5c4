// biome-ignore-all lint/suspicious/noControlCharactersInRegex: a terminal sends its keys as control characters.

const SEQUENCES = {
  enter: ["\r", "\n", "\r\n"],
  newLine: ["\x1b\r"],
  interrupt: ["\x03"],
  endOfInput: ["\x04"],
  suspend: ["\x1a"],
  clearScreen: ["\x0c"],
  up: ["\x10", "\x1b[A", "\x1bOA"],
  down: ["\x0e", "\x1b[B", "\x1bOB"],
  left: ["\x02", "\x1b[D", "\x1bOD"],
  right: ["\x06", "\x1b[C", "\x1bOC"],
  wordLeft: ["\x1bb", "\x1b[1;5D", "\x1b[1;3D"],
  wordRight: ["\x1bf", "\x1b[1;5C", "\x1b[1;3C"],
  home: ["\x01", "\x1b[H", "\x1bOH", "\x1b[1~", "\x1b[7~"],
  end: ["\x05", "\x1b[F", "\x1bOF", "\x1b[4~", "\x1b[8~"],
  backspace: ["\x7f", "\x08"],
  delete: ["\x1b[3~"],
  cutWordLeft: ["\x17", "\x1b\x7f"],
  cutWordRight: ["\x1bd", "\x1b[3;5~"],
  cutToHome: ["\x15"],
  cutToEnd: ["\x0b"],
  yank: ["\x19"],
} as const;

export type KeyName = keyof typeof SEQUENCES;
export type KeyboardInput = { key: KeyName } | { text: string; pasted: boolean };

const KEYS = new Map<string, KeyName>(
  Object.entries(SEQUENCES).flatMap(([name, all]) => all.map((sequence) => [sequence, name as KeyName])),
);

export const BRACKETED_PASTE = {
  on: "\x1b[?2004h",
  off: "\x1b[?2004l",
  start: "\x1b[200~",
  end: "\x1b[201~",
};
const UNFINISHED = /^\x1b(\[[\d;]*|O)?$/;
/** An escape before any other key is dropped, so that a press of Esc does not swallow the next letter. */
const TOKEN = /^(?:\x1b\[[\d;]*[@-~]|\x1bO.|\x1b[bdf\r\x7f]|\r\n|(?<text>[\t\P{Cc}]+)|.)/su;

/** Turns what a terminal sends into keys, typed text and pastes, wherever the reads happen to split it. */
export class KeyReader {
  private unread = "";

  *read(chunk: string): Generator<KeyboardInput> {
    const { start, end } = BRACKETED_PASTE;
    this.unread += chunk;
    while (this.unread !== "" && !UNFINISHED.test(this.unread)) {
      if (this.unread.startsWith(start)) {
        const length = this.unread.indexOf(end);
        if (length < 0) return;
        const text = this.take(length + end.length).slice(start.length, length);
        yield { text: text.replace(/\r\n?/g, "\n"), pasted: true };
        continue;
      }
      const token = TOKEN.exec(this.unread);
      const text = this.take(token?.[0].length ?? 1);
      const key = KEYS.get(text);
      if (key) yield { key };
      else if (token?.groups?.text) yield { text, pasted: false };
    }
  }

  private take(length: number): string {
    const taken = this.unread.slice(0, length);
    this.unread = this.unread.slice(length);
    return taken;
  }
}
