// Text from a request passes through a template with the characters that could begin a control token
// swapped for lone surrogates, which well-formed text never holds. The swap keeps every index, so a
// template can search and cut the text as usual, and whatever it builds still shows where it came from.

const FIRST_MARK = 0xdc00;
/** The last lone surrogate is kept for images. */
const MARK_COUNT = 1023;
const ANY_MARK = /[\udc00-\udfff]/gu;
const IMAGE = /\udfff(\d+)\udfff/u;
const originals: string[] = [];

/** Returns a function that marks each of `characters`, which are single UTF-16 units. */
export function createMarker(characters: ReadonlySet<string>): (text: string) => string {
  const marks = new Map<string, string>();
  for (const character of characters) {
    if (!originals.includes(character) && originals.length < MARK_COUNT) originals.push(character);
    const index = originals.indexOf(character);
    if (index >= 0) marks.set(character, String.fromCharCode(FIRST_MARK + index));
  }
  return (text) => {
    let marked = text.toWellFormed();
    for (const [character, mark] of marks) marked = marked.replaceAll(character, mark);
    return marked;
  };
}

export function hasMarks(text: string): boolean {
  return !text.isWellFormed();
}

export function unmarked(text: string): string {
  if (!hasMarks(text)) return text;
  return text.replace(ANY_MARK, (mark) => originals[mark.charCodeAt(0) - FIRST_MARK] ?? mark);
}

/** Stands for an image in a message's text. No text of a request can spell it. */
export function imageMark(index: number): string {
  return `\udfff${index}\udfff`;
}

/** Text at the even indexes, and between them the index of each image. */
export function splitAtImages(text: string): string[] {
  return text.split(IMAGE);
}
