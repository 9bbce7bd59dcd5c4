import { BerthError } from "../../../../sdk/index.ts";

/** Real templates take milliseconds. A slow one must be stopped, since other requests wait behind it. */
const MAX_RENDER_SECONDS = 5;
/** Several times the text of a million-token window. */
const MAX_TEXT_CHARACTERS = 32 * 2 ** 20;
/** Characters read or written in one rendering, which bounds its memory. */
const MAX_WORK = 2 ** 28;
/** What a step or a list item counts for, in characters. */
const ITEM_WORK = 8;
const WORK_BETWEEN_CLOCK_READS = 2 ** 16;

/** Stops a template that runs too long or builds too much. */
export class RenderBudget {
  readonly #deadline = performance.now() + MAX_RENDER_SECONDS * 1000;
  #work = 0;
  #nextClockRead = WORK_BETWEEN_CLOCK_READS;

  /** Call it before making or scanning that many characters. */
  text(characters: number): void {
    this.fits(characters);
    this.#spend(characters);
  }

  items(count: number): void {
    this.#spend(count * ITEM_WORK);
  }

  /** Checks only a text's length, and counts no work. Joining strings needs no more, since it copies nothing. */
  fits(characters: number): void {
    if (characters > MAX_TEXT_CHARACTERS) throw overLimit(`${MAX_TEXT_CHARACTERS} characters of text`);
  }

  #spend(work: number): void {
    if (work > 0) this.#work += work;
    if (this.#work < this.#nextClockRead) return;
    if (this.#work > MAX_WORK) throw overLimit(`${MAX_WORK} units of work`);
    if (performance.now() > this.#deadline) throw overLimit(`${MAX_RENDER_SECONDS} seconds`);
    this.#nextClockRead = this.#work + WORK_BETWEEN_CLOCK_READS;
  }
}

function overLimit(limit: string): BerthError {
  return new BerthError(
    "too_large",
    `The model's chat template went over the limit of ${limit}. Shorten the conversation; ` +
      "if it is short already, package the model with another template.",
  );
}
