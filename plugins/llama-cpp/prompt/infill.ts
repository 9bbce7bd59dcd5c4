import type { TextInput } from "../../../sdk/index.ts";
import type { Vocabulary } from "../model/vocabulary.ts";

type Infill = NonNullable<Vocabulary["infill"]>;
/** Text to encode, or tokens. */
type Piece = string | number[];

/** llama-server's layout, which editors' plugins were tuned with. But a BOS token goes before all of it, not inside. */
export function infillPieces({ prompt, suffix = "", otherFiles }: TextInput, infill: Infill): Piece[] {
  const middle = [[infill.prefix], prompt, [infill.suffix], suffix, [infill.middle]];
  if (otherFiles === undefined) return middle;
  const { repository, file } = infill;
  const heading = (name: string): Piece[] => (file === undefined ? [] : [[file], `${name}\n`]);
  return [
    ...(repository === undefined ? [] : [[repository], "myproject\n"]),
    ...otherFiles.flatMap(({ name, text }) => [
      ...(file === undefined ? ["\n\n--- snippet ---\n\n"] : heading(name)),
      text,
    ]),
    ...heading("filename"),
    ...middle,
  ];
}
