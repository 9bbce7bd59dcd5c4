import mathFont from "@fontsource/stix-two-math/files/stix-two-math-latin-400-normal.woff2";
import temml from "temml";
import scriptFont from "temml/dist/Temml.woff2";
import styles from "temml/dist/Temml-Local.css" with { type: "text" };

// The Content-Security-Policy lets the page fetch no font, so they come as bytes, with this script.
for (const [family, base64] of Object.entries({ "Berth Math": mathFont, Temml: scriptFont })) {
  const bytes = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
  document.fonts.add(new FontFace(family, bytes));
}
const sheet = new CSSStyleSheet();
sheet.replaceSync(styles.replace(/@font-face\s*\{[^}]*\}/g, ""));
document.adoptedStyleSheets.push(sheet);

/** In ems and in points. It keeps a formula from covering the page. */
const MAX_SIZE: [number, number] = [20, 300];

/** Fills `element` with MathML. False if the TeX is faulty. */
export function typeset(tex: string, element: HTMLElement, displayMode: boolean): boolean {
  // To TeX, a bare % starts a comment, and the rest of the line would vanish.
  if (/(?<!\\)%/.test(tex)) return false;
  try {
    temml.render(tex, element, { displayMode, annotate: true, throwOnError: true, maxSize: MAX_SIZE });
    return true;
  } catch {
    return false;
  }
}
