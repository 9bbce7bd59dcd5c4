/** Gemma's vocabulary has these as tokens of its own, and was trained on them as ordinary text in web pages. */
const HTML_TAG =
  /^<\/?(table|caption|thead|tbody|tfoot|tr|th|td|h[1-6]|blockquote|strong|em|b|i|u|s|sub|sup|code|a|html|body|img|span|bbox|ul|ol|li|div|iframe|footer|p|br|pre)>$/;
const BRACKETED = /^(<.+>|\[.+\])$/s;

/**
 * The user-defined tokens that give a prompt its structure. The others, such as runs of whitespace,
 * are how the model knows ordinary text. `own` is all the text that the template can write.
 */
export function markersAmong(tokens: readonly string[], own: string): string[] {
  return tokens.filter((token) => {
    const core = token.trim();
    if (BRACKETED.test(core) && !HTML_TAG.test(core)) return true;
    return /\p{L}/u.test(core) && /[<>[\]|｜◁]/.test(core) && own.includes(core);
  });
}
