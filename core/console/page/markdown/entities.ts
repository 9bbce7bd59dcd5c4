/** The entities that models write, as runs of consecutive code points. Any other is shown as it was written. */
const RUNS: Readonly<Record<number, string>> = {
  34: "quot",
  38: "amp apos",
  60: "lt equals gt",
  124: "vert",
  160: `nbsp iexcl cent pound curren yen brvbar sect uml copy ordf laquo not shy reg macr deg plusmn sup2 sup3
    acute micro para middot cedil sup1 ordm raquo frac14 frac12 frac34 iquest Agrave Aacute Acirc Atilde Auml Aring
    AElig Ccedil Egrave Eacute Ecirc Euml Igrave Iacute Icirc Iuml ETH Ntilde Ograve Oacute Ocirc Otilde Ouml times
    Oslash Ugrave Uacute Ucirc Uuml Yacute THORN szlig agrave aacute acirc atilde auml aring aelig ccedil egrave
    eacute ecirc euml igrave iacute icirc iuml eth ntilde ograve oacute ocirc otilde ouml divide oslash ugrave
    uacute ucirc uuml yacute thorn yuml`,
  913: "Alpha Beta Gamma Delta Epsilon Zeta Eta Theta Iota Kappa Lambda Mu Nu Xi Omicron Pi Rho",
  931: "Sigma Tau Upsilon Phi Chi Psi Omega",
  945: `alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho sigmaf sigma tau
    upsilon phi chi psi omega`,
  8194: "ensp emsp",
  8201: "thinsp",
  8211: "ndash mdash",
  8216: "lsquo rsquo sbquo",
  8220: "ldquo rdquo bdquo",
  8224: "dagger Dagger bull",
  8230: "hellip",
  8240: "permil pertenk prime Prime",
  8364: "euro",
  8482: "trade",
  8592: "larr uarr rarr darr harr",
  8656: "lArr uArr rArr dArr hArr",
  8704: "forall comp part exist nexist empty",
  8711: "nabla isin notin",
  8719: "prod coprod sum minus",
  8730: "radic",
  8733: "prop infin",
  8743: "and or cap cup int",
  8776: "asymp",
  8800: "ne equiv",
  8804: "le ge",
  8901: "sdot",
  10003: "check",
  10007: "cross",
};
const MAX_CODE_POINT = 0x10ffff;

const CODE_POINTS = new Map(
  Object.entries(RUNS).flatMap(([first, names]) =>
    names.split(/\s+/).map((name, index) => [name, Number(first) + index] as const),
  ),
);

export function decodeEntities(text: string): string {
  return text.replace(/&(?:#(\d+|x[\da-f]+)|(\w+));/gi, (entity, digits?: string, name = "") => {
    const codePoint = digits === undefined ? CODE_POINTS.get(name) : Number(`0${digits}`);
    if (codePoint === undefined || codePoint > MAX_CODE_POINT) return entity;
    const character = String.fromCodePoint(codePoint);
    // These have no glyph, and so would vanish.
    return /[\p{Cc}\p{Cs}\p{Co}]/u.test(character) ? entity : character;
  });
}
