import type { VNode } from "preact";
import { type Attachment, checkAttachmentSize, readAttachment } from "../../../../spec/attachment.ts";
import { BerthError, messageOf } from "../../../../spec/errors.ts";
import { draftStore } from "../state/saved.ts";

/** The files that will go with the next message, and why others will not. */
export const pending = draftStore<{ attachments: readonly Attachment[]; problem?: string }>("attachments", {
  attachments: [],
});

async function read(file: File, seesImages: boolean): Promise<Attachment> {
  checkAttachmentSize(file.name, file.size);
  const attachment = readAttachment(file.name, new Uint8Array(await file.arrayBuffer()));
  if (attachment.kind === "text" || seesImages) return attachment;
  throw new BerthError(
    "invalid_request",
    `This model cannot see images. Choose one that can for ${file.name}.`,
  );
}

export async function attachFiles(files: readonly File[], seesImages: boolean): Promise<void> {
  const results = await Promise.allSettled(files.map((file) => read(file, seesImages)));
  const added = results.flatMap((result) => (result.status === "fulfilled" ? [result.value] : []));
  const problems = results.flatMap((result) =>
    result.status === "rejected" ? [messageOf(result.reason)] : [],
  );
  pending.set({
    attachments: [...pending.value.attachments, ...added],
    problem: problems.join("\n") || undefined,
  });
}

/** A handler for both `dragover` and `drop`. */
export function onDroppedFiles(onFiles: (files: File[]) => unknown): (event: DragEvent) => void {
  return (event) => {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    if (event.type === "drop") onFiles([...event.dataTransfer.files]);
  };
}

export function Attachments(props: {
  attachments: readonly Attachment[];
  onChange?(attachments: readonly Attachment[]): void;
}): VNode | null {
  const { attachments, onChange } = props;
  if (attachments.length === 0) return null;
  return (
    <ul class="attachments" aria-label="Attachments">
      {attachments.map((attachment, index) => (
        <li key={index}>
          {attachment.kind === "image" ? (
            <img src={attachment.url} alt={attachment.name} title={attachment.name} />
          ) : (
            <span>
              {attachment.name} {attachment.note && <small>{attachment.note}</small>}
            </span>
          )}
          {onChange && (
            <button
              type="button"
              class="quiet small"
              aria-label={`Remove ${attachment.name}`}
              onClick={() => onChange(attachments.toSpliced(index, 1))}
            >
              ×
            </button>
          )}
        </li>
      ))}
    </ul>
  );
}
