import * as v from "valibot";
import { invalid, parseJsonObject } from "../common/fields.ts";

// Clients hand `context` back unread. Ollama fills it with tokens; text works on every backend and template.
const Context = v.object({ version: v.literal(1), turns: v.array(v.tuple([v.string(), v.string()])) });
const BYTES_PER_NUMBER = 3;

export type PromptAndAnswer = [prompt: string, answer: string];

export function encodeContext(turns: readonly PromptAndAnswer[]): number[] {
  const json = JSON.stringify({ version: 1, turns });
  const length = Math.ceil(Buffer.byteLength(json) / BYTES_PER_NUMBER);
  const bytes = Buffer.alloc(length * BYTES_PER_NUMBER, " ");
  bytes.write(json);
  return Array.from({ length }, (_, index) => bytes.readUIntBE(index * BYTES_PER_NUMBER, BYTES_PER_NUMBER));
}

export function decodeContext(numbers: readonly number[] | undefined): PromptAndAnswer[] {
  if (!numbers?.length) return [];
  const bytes = Buffer.from(numbers.flatMap((number) => [number >> 16, number >> 8, number]));
  const context = v.safeParse(Context, parseJsonObject(bytes.toString()));
  if (context.success) return context.output.turns;
  throw invalid("context", "must be the whole `context` of an earlier answer from Berth; or use /api/chat");
}
