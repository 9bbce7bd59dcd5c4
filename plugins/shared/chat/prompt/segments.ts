import { BerthError } from "../../../../sdk/index.ts";
import { splitAtImages } from "../jinja/marks.ts";
import type { PromptSegment } from "../types.ts";
import type { ControlTokens } from "./control-tokens.ts";
import type { EncodedImage } from "./turns.ts";

/** A rendered prompt as runs of text and images. `preambles` are lengths of it that hold no image. */
export function segmentsOf(
  rendered: string,
  preambles: readonly number[],
  images: readonly EncodedImage[],
  controlTokens: ControlTokens,
): PromptSegment[] {
  const segments = splitAtImages(rendered).flatMap((piece, index): PromptSegment[] => {
    if (index % 2 === 0) return controlTokens.segments(piece, index === 0 ? preambles : []);
    const image = images[Number(piece)];
    return image ? [{ text: "", special: false, image }] : [];
  });
  const shown = new Set(segments.map(({ image }) => image));
  if (images.every((image) => shown.has(image))) return segments;
  throw new BerthError(
    "invalid_request",
    "The model's chat template leaves out a message that holds an image. Put the image in a user message.",
  );
}
