import type { ImageRequest } from "../request.ts";
import type { ImagePart } from "../result.ts";
import { type Check, expectThat, quote, type Subject } from "./check.ts";

const REQUEST: ImageRequest = { prompt: "a cat", width: 128, height: 64, count: 1, steps: 2, seed: 7 };

function draw({ engine, signal }: Subject, more: Partial<ImageRequest> = {}): Promise<ImagePart[]> {
  return Array.fromAsync(engine.image?.({ ...REQUEST, ...more }, signal) ?? []);
}

function imagesOf(parts: ImagePart[]): Extract<ImagePart, { type: "image" }>[] {
  return parts.filter((part) => part.type === "image");
}

export const imageChecks: readonly Check[] = [
  {
    name: "image: gives a PNG of the size asked for",
    async run(subject) {
      const parts = await draw(subject);
      const [image, ...others] = imagesOf(parts);
      expectThat(image && others.length === 0, `expected one image, got ${imagesOf(parts).length}`);
      const png = Buffer.from(image.png, "base64");
      expectThat(
        png.length > 24 && png.toString("latin1", 1, 4) === "PNG",
        "the image is not a PNG in base64",
      );
      const size = `${png.readUInt32BE(16)}x${png.readUInt32BE(20)}`;
      expectThat(size === `${REQUEST.width}x${REQUEST.height}`, `it drew ${size} for ${quote(REQUEST)}`);
      const steps = parts.filter((part) => part.type === "progress");
      expectThat(
        steps.every(({ step, totalSteps }) => step <= totalSteps),
        `progress ran past its end: ${quote(steps)}`,
      );
    },
  },
  {
    name: "image: repeats an image from its seed, and counts seeds up",
    async run(subject) {
      const [first, second] = imagesOf(await draw(subject, { count: 2 }));
      const [again] = imagesOf(await draw(subject, { seed: 8 }));
      expectThat(
        first?.seed === 7 && second?.seed === 8,
        `expected seeds 7 and 8, got ${first?.seed} and ${second?.seed}`,
      );
      expectThat(second.png === again?.png, "one seed gave two different images");
      expectThat(first.png !== second.png, "two seeds gave the same image");
    },
  },
];
