import type { MarkedToken, Token, Tokens } from "marked";
import { type ComponentChildren, h, type VNode } from "preact";
import { useMemo } from "preact/hooks";
import { CodeBlock } from "../components/code.tsx";
import { decodeEntities } from "./entities.ts";
import { asWritten, extractFormulas, type Formula, withFormulas } from "./formulas.ts";
import { escapedText, lexMarkdown, literalMarks, losesCells, type Neighbours } from "./literal.ts";
import { Maths } from "./maths.tsx";

/** Far beyond any real outline, and far below what would overflow the stack while rendering. */
const MAX_DEPTH = 40;

interface Place {
  depth: number;
  formulas: readonly Formula[];
  isInTable?: boolean;
}

/** A model's Markdown as elements. HTML in it stays text, and nothing in it is ever fetched. */
export function Markdown({ text }: { text: string }): VNode {
  const content = useMemo(() => {
    try {
      const { text: rest, formulas } = extractFormulas(text);
      return elements(lexMarkdown(rest), { depth: 0, formulas });
    } catch {
      return <p class="verbatim">{text}</p>;
    }
  }, [text]);
  return <div class="markdown">{content}</div>;
}

function elements(tokens: readonly Token[], place: Place): ComponentChildren {
  return tokens.map((token, index) => {
    if (place.depth > MAX_DEPTH) return asWritten(token.raw, place.formulas);
    const neighbours = { before: tokens[index - 1]?.raw ?? "", after: tokens[index + 1]?.raw ?? "" };
    return element(token as MarkedToken, { ...place, depth: place.depth + 1 }, neighbours);
  });
}

/** Only an outermost block finds its direction from its text: a browser skips the children that find their own. */
function direction({ depth }: Place): { dir?: "auto" } {
  return depth === 1 ? { dir: "auto" } : {};
}

function verbatim(raw: string, place: Place): VNode {
  return (
    <p class="verbatim" {...direction(place)}>
      {prose(raw.trimEnd(), place)}
    </p>
  );
}

function prose(text: string, { formulas }: Place): ComponentChildren {
  return withFormulas(text, formulas).map((piece) =>
    typeof piece === "string" ? piece : <Maths {...piece} />,
  );
}

function element(token: MarkedToken, place: Place, neighbours: Neighbours): ComponentChildren {
  const { formulas } = place;
  const inner = "tokens" in token && token.tokens ? elements(token.tokens, place) : undefined;
  switch (token.type) {
    case "space":
      return null;
    case "text":
      return inner ?? prose(decodeEntities(token.raw), place);
    case "escape":
      return escapedText(token, neighbours);
    case "paragraph":
      return <p {...direction(place)}>{inner}</p>;
    case "heading":
      // The page's own headings take the first two levels.
      return h(`h${Math.min(6, token.depth + 2)}`, direction(place), inner);
    case "strong":
    case "em":
    case "del": {
      const marks = literalMarks(token, neighbours);
      return marks ? [marks, inner, marks] : h(token.type, null, inner);
    }
    case "blockquote":
    case "hr":
    case "br":
      return h(token.type, direction(place), inner);
    case "codespan":
      return <code>{asWritten(token.text, formulas)}</code>;
    case "code": {
      const [text, language] = [asWritten(token.text, formulas), token.lang?.split(/\s/)[0]];
      return language === "math" ? (
        <Maths raw={text} tex={text} isBlock />
      ) : (
        <CodeBlock text={text} language={language} />
      );
    }
    case "list":
      return list(token, place);
    case "list_item":
      return <li value={itemNumber(token)}>{inner}</li>;
    case "checkbox":
      return token.checked ? "☑ " : "☐ ";
    case "table":
      return losesCells(token) ? verbatim(token.raw, place) : table(token, place);
    case "link":
    case "image":
      return link(token, inner, place);
    default:
      // A cell has no other way to break a line.
      if (place.isInTable && /^<br\s*\/?>$/i.test(token.raw)) return <br />;
      return "block" in token && token.block ? verbatim(token.raw, place) : prose(token.raw, place);
  }
}

/** As written: a browser would count on from the first item, whatever numbers the others have. */
function itemNumber({ raw }: Tokens.ListItem): string | undefined {
  return /^\s*(\d+)/.exec(raw)?.[1];
}

function list({ ordered, items }: Tokens.List, place: Place): ComponentChildren {
  const digits = items.reduce((most, item) => Math.max(most, itemNumber(item)?.length ?? 0), 1);
  const style = { paddingInlineStart: `${digits + 2}ch` };
  return h(ordered ? "ol" : "ul", { style, ...direction(place) }, elements(items, place));
}

function link(token: Tokens.Link | Tokens.Image, label: ComponentChildren, place: Place): ComponentChildren {
  const href = asWritten(token.href, place.formulas);
  if (!/^(https?:\/\/|mailto:)/i.test(href)) return prose(token.raw, place);
  return (
    <a href={href} title={href} target="_blank" rel="noopener noreferrer">
      {token.text === "" ? href : label}
      {token.title && ` (${asWritten(token.title, place.formulas)})`}
    </a>
  );
}

function table({ header, rows }: Tokens.Table, place: Place): VNode {
  const cell = ({ header, align, tokens }: Tokens.TableCell): ComponentChildren =>
    h(header ? "th" : "td", { class: align ?? undefined }, elements(tokens, { ...place, isInTable: true }));
  const row = (cells: Tokens.TableCell[]): VNode => <tr>{cells.map(cell)}</tr>;
  return (
    <div class="scroll-x" {...direction(place)}>
      <table>
        <thead>{row(header)}</thead>
        <tbody>{rows.map(row)}</tbody>
      </table>
    </div>
  );
}
