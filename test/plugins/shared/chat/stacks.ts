// Counts the stacks that llama.cpp's sampler keeps, which is what a token costs. Its API does not tell.

const TOKEN = /"(?:[^"\\]|\\.)*"|\[(?:[^\]\\]|\\.)*\]|\{\d+,?\d*\}|\w+|\S/g;
const forRegExp = (text) => text.replace(/\\U(\w{8})/g, "\\u{$1}").replaceAll('\\"', '"');

/** Each rule is a list of alternatives, and each of those a chain of `{ test | rule, next }`. */
function parse(grammar) {
  const rules = new Map();
  let ids = 0;
  const chain = (items) => items.reduceRight((next, item) => ({ ...item, next, id: ids++ }), undefined);
  const named = (alternatives, name = `_${ids++}`) => {
    rules.set(name, alternatives.map(chain));
    return { rule: name };
  };
  const repeated = (items, min, max) => {
    let tail = [];
    const loop = `_${ids++}`;
    if (max === Infinity) tail = [named([[...items, { rule: loop }], []], loop)];
    else for (let count = min; count < max; count++) tail = [named([[...items, ...tail], []])];
    return [...Array(min).fill(items).flat(), ...tail];
  };
  const alternatives = (tokens) => {
    const all = [[]];
    for (let token = tokens.pop(); token && token !== ")"; token = tokens.pop()) {
      const groups = all.at(-1);
      const [, min, comma, max] =
        /^\{(\d+)(,?)(\d*)/.exec({ "?": "{0,1", "*": "{0,", "+": "{1," }[token] ?? token) ?? [];
      if (min) groups.push(repeated(groups.pop(), +min, comma ? +(max || Infinity) : +min));
      else if (token === "|") all.push([]);
      else if (token === "(") groups.push([named(alternatives(tokens))]);
      else if (token[0] === '"') {
        const characters = token.slice(1, -1).match(/\\x..|\\u.{4}|\\U.{8}|\\.|./g) ?? [];
        groups.push(characters.map((one) => ({ test: one.length > 1 ? RegExp(forRegExp(one), "u") : one })));
      } else groups.push([/^\w/.test(token) ? { rule: token } : { test: RegExp(forRegExp(token), "su") }]);
    }
    return all.map((groups) => groups.flat());
  };
  for (const line of grammar.trim().split("\n")) {
    const at = line.indexOf(" ::= ");
    named(
      alternatives(
        line
          .slice(at + 5)
          .match(TOKEN)
          .reverse(),
      ),
      line.slice(0, at),
    );
  }
  return rules;
}

/** The most stacks at any point of `text`, up to a little over `limit`. Zero if the grammar refuses the text. */
export function widthOf(grammar, text, limit = 1000) {
  const rules = parse(grammar);
  const interned = new Map();
  const push = (below, top) => {
    if (!top) return below;
    const key = `${below.id} ${top.id}`;
    if (!interned.has(key)) interned.set(key, { top, below, id: interned.size });
    return interned.get(key);
  };
  const advance = (from) => {
    const all = new Set(from);
    for (const { top, below } of all) {
      if (top?.rule) for (const first of rules.get(top.rule)) all.add(push(push(below, top.next), first));
    }
    return [...all].filter(({ top }) => !top?.rule);
  };
  const empty = { id: -1 };
  let stacks = advance([push(empty, { rule: "root", id: -1 })]);
  let width = stacks.length;
  for (const character of text) {
    if (width > limit) return width;
    const fitting = stacks.filter(({ top }) => top?.test === character || top?.test.test?.(character));
    stacks = advance(fitting.map(({ top, below }) => push(below, top.next)));
    width = Math.max(width, stacks.length);
  }
  return stacks.includes(empty) ? width : 0;
}
