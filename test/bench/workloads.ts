// Each workload takes a server and a round number, and returns one figure for each of its measures.
import { readGguf } from "../../sdk/index.ts";
import { miniLmGguf } from "../support/gguf-models.ts";
import { stripes } from "../support/pictures.ts";
import { projectorGguf } from "../support/projectors.ts";
import { embed, streamChat } from "./servers.ts";

const WORDS =
  `river stone market window garden letter bridge winter engine harbor forest candle mountain teacher
  station basket kitchen island doctor village carries follows opens covers builds watches finds leaves quiet
  bright heavy narrow early distant green old under beside after near and with the a every`.split(/\s+/);

/** Text that shares no prefix with any other seed's. Each word is one token in common vocabularies. */
function filler(tokens: number, seed: string) {
  const word = (index) => WORDS[Number(Bun.hash(`${seed} ${index}`) % BigInt(WORDS.length))];
  return Array.from({ length: tokens }, (_, index) => word(index)).join(" ");
}

const PASSAGE = `Anna runs the small ferry that crosses the lake every morning. She checks the engine before sunrise, \
counts the life jackets, and writes the weather in a blue notebook. Most of her passengers are farmers who carry \
milk and cheese to the market on the far shore. In summer the tourists arrive with bicycles, and the deck is so \
crowded that Anna has to make a second trip. In winter the lake is grey and still, and sometimes the only \
passenger is the postman. When the fog is thick she rings a brass bell every minute and steers by the sound of \
the church clock. Anna has done this work for nineteen years, and she has never once been late.`;
const CODE = `def summarize(orders, tax_rate):
    """Return the number of paid orders and their total, tax included."""
    count = 0
    total = 0.0
    for order in orders:
        if order.status != "paid":
            continue
        price = order.quantity * order.unit_price
        if order.coupon is not None:
            price = price - order.coupon.amount
        if price < 0:
            raise ValueError("a coupon cannot exceed the price")
        count += 1
        total += price * (1 + tax_rate)
    return {"count": count, "total": round(total, 2)}`;
const TOPICS = ["a lighthouse keeper", "the history of bread", "how bees find flowers", "a journey by train"];

const system = (content) => ({ role: "system", content });
const user = (content) => ({ role: "user", content });
const rate = (tokens, ms) => (1000 * tokens) / ms;
const decodeRate = ({ usage, firstAt, endedAt }) => rate(usage.completion_tokens - 1, endedAt - firstAt);
const span = (answers) =>
  Math.max(...answers.map((a) => a.endedAt)) - Math.min(...answers.map((a) => a.sentAt));
// Sampled, because a small model that decodes greedily falls into loops, which would flatter speculation.
const freely = (seed) => ({ temperature: 0.8, seed, max_tokens: 128, ignore_eos: true });

async function loaded(server) {
  const url = await server.start();
  await streamChat(url, [user("Hello")], { max_tokens: 4, ignore_eos: true });
  return url;
}

async function rewriteRate(url, messages, source, maxTokens) {
  const answer = await streamChat(url, messages, { max_tokens: maxTokens });
  const words = answer.text.split(/\s+/);
  const kept = words.filter((word) => source.includes(word)).length / words.length;
  if (words.length < 40 || kept < 0.8) throw new Error(`The model did not rewrite the text: ${answer.text}`);
  return decodeRate(answer);
}

const speed = (name, target, unit = "tokens/s") => ({ name, unit, better: "more", target });
const time = (name, target) => ({ name, unit: "ms", better: "less", target });
const topic = (index) =>
  user(`Write about ${TOPICS[index % TOPICS.length]}${index < TOPICS.length ? "" : " in winter"}.`);

/** The tokens a second of `count` answers at once, each after the messages `before`. */
async function together(url, count, round, before = [], settings = {}) {
  const ask = (_, index) =>
    streamChat(url, [...before, topic(index)], { ...freely(10 * round + index), ...settings });
  const answers = await Promise.all(Array.from({ length: count }, ask));
  const tokens = answers.reduce((sum, { usage }) => sum + usage.completion_tokens, 0);
  return { rate: rate(tokens, span(answers)), ms: span(answers) };
}

function oneStream(name, target, settings = {}, question = (round) => topic(round % TOPICS.length)) {
  return {
    measures: [speed(name, target)],
    run: async (server, round) => [
      decodeRate(
        await streamChat(await loaded(server), [question(round)], { ...freely(round), ...settings }),
      ),
    ],
  };
}

function objectOf(properties) {
  const schema = {
    type: "object",
    properties,
    required: Object.keys(properties),
    additionalProperties: false,
  };
  return {
    ignore_eos: false,
    max_tokens: 256,
    response_format: { type: "json_schema", json_schema: { name: "answer", schema } },
  };
}

const TRAITS =
  "is_animal can_fly has_fur lives_in_water eats_meat is_nocturnal lays_eggs has_tail is_domestic can_swim is_large migrates".split(
    " ",
  );
const ANIMALS = ["cat", "duck", "whale", "bat", "horse"];

function restart(names, targets, setup) {
  const ask = (url, round) =>
    streamChat(url, [system(filler(4000, "known")), user(`Question ${round}: what is this?`)], {
      max_tokens: 4,
      ignore_eos: true,
      id_slot: setup.savesSlots ? 0 : undefined,
    });
  return {
    measures: names.map((name, index) => time(name, targets[index])),
    setup: () => setup,
    prepare: async (server) => server.keepsPrompts && ask(await server.start(), "zero"),
    async run(server, round) {
      await server.stop();
      const startedAt = performance.now();
      const { firstAt, timings } = await ask(await server.start(), round);
      return [firstAt - startedAt, timings.prompt_ms];
    },
  };
}

function rewrite(suffix, peerFlags, target) {
  return {
    measures: [
      speed(`Rewriting code with one name changed${suffix}`, target),
      speed(`Rewriting prose, which the model edits here and there${suffix}`),
    ],
    setup: () => ({ peerFlags }),
    async run(server) {
      const url = await loaded(server);
      const rename = `Rename the function summarize to report. Reply with the whole code.\n\n\`\`\`python\n${CODE}\n\`\`\``;
      // A model this small must be given its first lines, or it skips the change or invents new code.
      const start = CODE.slice(0, CODE.indexOf("\n    total")).replace("summarize", "report");
      const code = [user(rename), { role: "assistant", content: `\`\`\`python\n${start}` }];
      const prose = [user(`Repeat this text exactly, but replace "Anna" with "Maria":\n\n${PASSAGE}`)];
      return [await rewriteRate(url, code, CODE, 140), await rewriteRate(url, prose, PASSAGE, 96)];
    },
  };
}

const picture = (seed) =>
  user([
    {
      type: "image_url",
      image_url: { url: `data:image/png;base64,${stripes(seed, 640, 480).toString("base64")}` },
    },
    { type: "text", text: "What is in this picture?" },
  ]);
const BRIEF = { max_tokens: 4, ignore_eos: true };

async function withProjector(model) {
  const { metadata } = await readGguf(model);
  const textWidth = metadata[`${metadata["general.architecture"]}.embedding_length`];
  return { projector: projectorGguf("llava", textWidth, { width: 384, layers: 6, side: 16 }) };
}

/** `better` says which way a ratio is taken: it is always 1 or more where Berth wins. */
export const WORKLOADS = {
  stream: oneStream("One stream", 1.1),
  streams: {
    measures: [speed("Four streams, in total", 1.1)],
    run: async (server, round) => [(await together(await loaded(server), 4, round)).rate],
  },
  eight: {
    measures: [speed("Eight streams, in total", 1.25)],
    run: async (server, round) => [(await together(await loaded(server), 8, round)).rate],
  },
  prompt: {
    measures: [speed("Reading a 400-word prompt", 1.4)],
    async run(server, round) {
      const messages = [system(filler(400, `prompt ${round}`)), user("What is this?")];
      const { timings, sentAt, firstAt } = await streamChat(await loaded(server), messages, {
        max_tokens: 1,
        ignore_eos: true,
      });
      return [rate(timings.prompt_n, firstAt - sentAt)];
    },
  },
  string: oneStream("A schema with one long string", 1, {
    ...objectOf({ story: { type: "string", minLength: 800 } }),
    max_tokens: 128,
  }),
  booleans: oneStream(
    "A schema with 12 boolean fields",
    1.5,
    objectOf(Object.fromEntries(TRAITS.map((name) => [name, { type: "boolean" }]))),
    (round) =>
      user(`Describe a ${ANIMALS[round % ANIMALS.length]} as JSON with these fields: ${TRAITS.join(", ")}.`),
  ),
  logprobs: oneStream("One stream with `top_logprobs: 5`", 1, { logprobs: true, top_logprobs: 5 }),
  embed: {
    measures: [speed("256 short texts embedded, by MiniLM", 1, "texts/s")],
    setup: () => ({ model: miniLmGguf(), peerFlags: ["--embeddings"] }),
    prepare: async (server) => embed(await server.start(), ["Hello"]),
    async run(server, round) {
      const texts = Array.from({ length: 256 }, (_, index) => filler(12, `text ${round} ${index}`));
      const startedAt = performance.now();
      await embed(await server.start(), texts);
      return [rate(texts.length, performance.now() - startedAt)];
    },
  },
  known: {
    measures: [
      speed("Four streams on one 1,200-word system prompt, known from one request", 3),
      speed("Four more, when every slot holds that prompt"),
    ],
    async run(server, round) {
      const [url, before] = [await server.start(), [system(filler(1200, `known ${round}`))]];
      await streamChat(url, [...before, user("Hello")], BRIEF);
      const first = await together(url, 4, round, before);
      return [first.rate, (await together(url, 4, 100 + round, before)).rate];
    },
  },
  shared: {
    measures: [time("Four requests sharing a new 2,000-word system prompt", 2)],
    // The peer's default pool of one window is too small for them, and fails the requests.
    setup: () => ({ peerFlags: ["--parallel", "4", "--ctx-size", "32768"] }),
    async run(server, round) {
      const before = [system(filler(2000, `shared ${round}`))];
      return [(await together(await loaded(server), 4, round, before, { max_tokens: 32 })).ms];
    },
  },
  restart: restart(
    ["First token after a restart, 4,000-word known prefix", "The prompt phase of that request"],
    [3, 20],
    {},
  ),
  restored: restart(["The same restart, with the peer's slot saved and restored by hand"], [1], {
    savesSlots: true,
  }),
  rewrite: rewrite("", []),
  ngram: rewrite(", with the peer's n-gram speculation on", ["--spec-type", "ngram-simple"], 1),
  image: {
    measures: [time("First token about a new image", 1)],
    setup: withProjector,
    prepare: async (server) => streamChat(await server.start(), [picture(99)], BRIEF),
    async run(server, round) {
      const { sentAt, firstAt } = await streamChat(await server.start(), [picture(round)], BRIEF);
      return [firstAt - sentAt];
    },
  },
  followup: {
    measures: [time("First token of a follow-up about it, after a restart")],
    setup: withProjector,
    async run(server, round) {
      const first = await streamChat(await server.start(), [picture(round)], BRIEF);
      await server.stop();
      const startedAt = performance.now();
      const history = [picture(round), { role: "assistant", content: "Stripes." }, user("Which colours?")];
      const { firstAt, timings } = await streamChat(await server.start(), history, BRIEF);
      console.error(
        `${timings.cache_n} of the ${first.usage.prompt_tokens} tokens of the first question were cached`,
      );
      if (server.keepsPrompts && timings.cache_n < first.usage.prompt_tokens - 16)
        throw new Error("The image was not cached.");
      return [firstAt - startedAt];
    },
  },
  cold: {
    measures: [time("Cold model on a running daemon, to first token", 1 / 1.1)],
    async run(server) {
      await server.unload();
      const startedAt = performance.now();
      const { firstAt } = await streamChat(await server.start(), [system("Be brief."), user("Hello")], {
        max_tokens: 1,
        ignore_eos: true,
      });
      return [firstAt - startedAt];
    },
  },
};

export async function idleMemory(berth) {
  await berth.stop();
  await berth.unload();
  const fresh = berth.residentMebibytes();
  await loaded(berth);
  await berth.unload();
  return { fresh, used: berth.residentMebibytes() };
}
