import { messageOf } from "../../../../spec/errors.ts";
import { transcribe } from "../../../client/transcribe.ts";
import { client } from "../api/client.ts";
import { draftStore } from "../state/saved.ts";
import { Observable } from "../state/store.ts";
import { work } from "./state.ts";

export interface Dictation {
  file: File;
  text: string;
  /** How much of the audio has been heard, from 0 to 1. */
  share?: number;
  outcome?: "done" | "stopped" | "failed";
  error?: string;
}

export const speechOptions = draftStore("speech", { language: "", prompt: "", translate: false });
export const dictations = new Observable<readonly Dictation[]>([]);
export const microphone = new Observable<{ recorder?: MediaRecorder; problem?: string }>({});

/** Writes down each file in turn, until one is stopped. The files are kept, so a recording can be tried again. */
export async function dictate(model: string, files: readonly File[]): Promise<void> {
  const stop = new AbortController();
  work.set(stop);
  for (const file of files) if (!stop.signal.aborted) await dictateOne(model, file, stop.signal);
  work.set(undefined);
}

async function dictateOne(model: string, file: File, signal: AbortSignal): Promise<void> {
  let current: Dictation = { file, text: "" };
  const patch = (change: Partial<Dictation>): void => {
    current = { ...current, ...change };
    dictations.set([...dictations.value.filter((other) => other.file !== file), current]);
  };
  patch({});
  try {
    for await (const event of transcribe(client, file, file.name, {
      ...speechOptions.value,
      model,
      signal,
    })) {
      if (event.type === "transcript.text.done") return patch({ text: event.text, outcome: "done" });
      if (event.type === "transcript.text.delta") patch({ text: current.text + event.delta });
      else if (event.total_seconds) patch({ share: event.seconds / event.total_seconds });
    }
    throw new Error("The transcript was cut short.");
  } catch (error) {
    patch(signal.aborted ? { outcome: "stopped" } : { outcome: "failed", error: messageOf(error) });
  }
}

/** Records until `microphone`'s recorder is stopped, and then writes that down. */
export async function startRecording(model: string): Promise<void> {
  try {
    if (!navigator.mediaDevices) throw new Error("browsers allow it only on localhost or over HTTPS");
    const stream = await navigator.mediaDevices.getUserMedia({ audio: true });
    // Safari would otherwise choose AAC, which the daemon may have no decoder for.
    const mimeType = ["audio/webm;codecs=opus", "audio/ogg;codecs=opus"].find((type) =>
      MediaRecorder.isTypeSupported(type),
    );
    const recorder = new MediaRecorder(stream, { mimeType });
    recorder.ondataavailable = ({ data }) => {
      for (const track of stream.getTracks()) track.stop();
      microphone.set({});
      void dictate(model, [new File([data], `Recording at ${new Date().toLocaleTimeString()}`)]);
    };
    microphone.value.recorder?.stop();
    recorder.start();
    microphone.set({ recorder });
  } catch (error) {
    microphone.set({ problem: `Cannot use the microphone: ${messageOf(error)}. Choose a file instead.` });
  }
}
