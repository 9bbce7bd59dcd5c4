import * as v from "valibot";
import { imageChecks } from "../conformance/image.ts";
import { count, finite, partsNeeding, tagged, text } from "./schemas.ts";
import type { TaskFor } from "./task.ts";

export const imageTask: TaskFor<"image"> = {
  capability: "image",
  verb: "make images",
  mode: "image-generation",
  streams: true,
  // The request itself bounds how many images there are, and how large.
  maxUnreadBytes: Number.POSITIVE_INFINITY,
  contract: v.variant("type", [
    tagged("progress", { step: count, totalSteps: count }),
    tagged("image", { png: text, seed: finite }),
  ]),
  needed: partsNeeding({ image: { png: text } }),
  checks: imageChecks,
};
