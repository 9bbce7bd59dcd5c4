import * as v from "valibot";
import { messageOf } from "../../spec/errors.ts";
import { canonicalPattern } from "../../spec/name-pattern.ts";
import { parseBytes, parseDuration } from "../../spec/units.ts";

// Each schema takes a YAML value or the text of an environment variable.
const scalar = v.union([v.string(), v.number()], "must be a single value");
const text = v.pipe(scalar, v.transform(String), v.trim(), v.nonEmpty("must not be empty"));

function parsedBy<T>(parse: (value: string | number) => T): v.GenericSchema<unknown, T> {
  return v.pipe(
    scalar,
    v.rawTransform(({ dataset, addIssue, NEVER }) => {
      try {
        return parse(dataset.value);
      } catch (error) {
        addIssue({ message: messageOf(error) });
        return NEVER;
      }
    }),
  );
}

function integer(min: number, max: number): v.GenericSchema<unknown, number> {
  const message = `must be a whole number from ${min} to ${max}`;
  return v.pipe(
    text,
    v.regex(/^\d+$/, message),
    v.transform(Number),
    v.minValue(min, message),
    v.maxValue(max, message),
  );
}

const flag = v.pipe(
  v.unknown(),
  v.transform((value) => String(value).toLowerCase()),
  v.picklist(["true", "1", "yes", "on", "false", "0", "no", "off"], "must be true or false"),
  v.transform((value) => ["true", "1", "yes", "on"].includes(value)),
);

const commaSeparated = v.pipe(
  v.string(),
  v.transform((value) => value.split(/[,\s]+/).filter((item) => item !== "")),
);
const list = v.union([v.array(text), commaSeparated], "must be a list");

const logLevel = v.pipe(
  text,
  v.transform((value) => value.toLowerCase().replace("warning", "warn")),
  v.picklist(["debug", "info", "warn", "error"], "must be debug, info, warn or error"),
);

const optionValue = v.union([v.string(), v.number(), v.boolean()], "must be a single value");

const namePattern = v.pipe(
  text,
  v.transform((pattern) => canonicalPattern(pattern) ?? ""),
  v.nonEmpty("must be a name with no tag, in which * stands for anything, as in registry.example.com/team/*"),
);
const keyFiles = v.pipe(
  v.union([v.array(text), text], "must be a public key's file, or a list of them"),
  v.transform((files) => [files].flat()),
  v.nonEmpty("must name a public key's file"),
);
const trustRule = v.strictObject({ match: namePattern, keys: keyFiles }, "a rule has match and keys");

const headAddress = v.pipe(
  text,
  v.transform((address) => URL.parse(address)),
  v.check(
    (url) => url !== null && /^https?:$/.test(url.protocol) && url.username !== "",
    'must be https://KEY@HOST:PORT, with a key from "berth key create NAME --scope node" on that machine',
  ),
  v.transform((url) => {
    const { origin, pathname, username } = url as URL;
    return { url: origin + pathname.replace(/\/+$/, ""), key: username };
  }),
);

export const MAX_SLOTS = 64;
export const MAX_CONTEXT_SIZE = 2 ** 31 - 1;

/** Every key of config.yaml. The variable for `a.b` is `BERTH_A_B`. */
export const SETTINGS = {
  host: text,
  port: integer(0, 65_535),
  socket: text,
  "tls.cert_file": text,
  "tls.key_file": text,
  allow_keyless: flag,
  allowed_origins: list,
  allowed_hosts: list,
  head: headAddress,
  log_level: logLevel,
  keep_alive: parsedBy(parseDuration),
  preload: list,
  context_size: integer(16, MAX_CONTEXT_SIZE),
  slots: integer(1, MAX_SLOTS),
  threads: integer(1, 1024),
  memory_limit: parsedBy(parseBytes),
  max_queue: integer(0, 100_000),
  engine_timeout: v.pipe(parsedBy(parseDuration), v.minValue(1, "must be longer than 0")),
  spare_worker: flag,
  sandbox: v.picklist(["auto", "required", "off"], "must be auto, required or off"),
  sandbox_read: list,
  sandbox_write: list,
  "prompt_cache.enabled": flag,
  "prompt_cache.max_size": parsedBy(parseBytes),
  record_bodies: flag,
  aliases: v.record(v.string(), text, "must map names to models"),
  backends: v.record(
    v.string(),
    v.record(v.string(), optionValue, "must map options to values"),
    "must map backends to their options",
  ),
  trust: v.array(trustRule, "must be a list of rules, each with match and keys"),
  "registry.mirrors": list,
  "registry.insecure": list,
  "registry.ca_file": text,
} as const;

export type SettingKey = keyof typeof SETTINGS;
export type SettingValues = { [Key in SettingKey]?: v.InferOutput<(typeof SETTINGS)[Key]> };

export function isSettingKey(key: string): key is SettingKey {
  return Object.hasOwn(SETTINGS, key);
}
