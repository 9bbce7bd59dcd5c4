import type { SpokenText, TranscriptPart } from "../../../sdk/index.ts";

export type Segment = Extract<TranscriptPart, { type: "segment" }>;

export interface Transcript {
  task: "transcribe" | "translate";
  segments: Segment[];
  seconds: number;
  /** A code, such as `de`. */
  language?: string;
}

export const textOf = (segments: readonly SpokenText[]): string =>
  segments
    .map(({ text }) => text)
    .join("")
    .trim();
export const usageOf = (seconds: number) => ({ type: "duration", seconds: Math.ceil(seconds) });

const plain = (text: string, type = "text/plain"): Response =>
  new Response(text, { headers: { "content-type": `${type}; charset=utf-8` } });

/** Each `response_format`. */
export const TRANSCRIPT_FORMATS = {
  json: ({ segments, seconds }) => Response.json({ text: textOf(segments), usage: usageOf(seconds) }),
  text: ({ segments }) => plain(`${textOf(segments)}\n`),
  verbose_json({ task, segments, seconds, language }) {
    const words = segments.flatMap((segment) => segment.words ?? []);
    return Response.json({
      task,
      language: task === "translate" ? "english" : languageName(language),
      duration: seconds,
      text: textOf(segments),
      segments: segments.map(({ start, end, text }, id) => ({ id, start, end, text })),
      ...(words.length > 0 && { words: words.map(({ text, start, end }) => ({ word: text, start, end })) }),
      usage: usageOf(seconds),
    });
  },
  srt: ({ segments }) =>
    plain(
      segments
        .map((segment, index) => `${index + 1}\n${timing(segment, ",")}\n${cueText(segment)}\n\n`)
        .join(""),
    ),
  vtt({ segments }) {
    const escaped = (segment: Segment): string =>
      cueText(segment).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
    return plain(
      `WEBVTT\n\n${segments.map((segment) => `${timing(segment, ".")}\n${escaped(segment)}\n\n`).join("")}`,
      "text/vtt",
    );
  },
} satisfies Record<string, (transcript: Transcript) => Response>;

/** OpenAI gives a language's name in English, where it takes its code. */
function languageName(code: string | undefined): string {
  if (!code || !/^[a-z]{2,3}\b/i.test(code)) return code ?? "unknown";
  return (
    new Intl.DisplayNames("en", { type: "language" }).of(code.split(/\W/)[0] ?? code)?.toLowerCase() ?? code
  );
}

function timing({ start, end }: SpokenText, point: string): string {
  const clock = (seconds: number): string => {
    const ms = Math.round(seconds * 1000);
    const hours = String(Math.floor(ms / 3_600_000)).padStart(2, "0");
    return hours + new Date(ms).toISOString().slice(13, 23).replace(".", point);
  };
  return `${clock(start)} --> ${clock(end)}`;
}

/** An empty line would end the cue. */
function cueText({ text }: SpokenText): string {
  return text.trim().replace(/\s*\n\s*/g, "\n");
}
