import { text } from "node:stream/consumers";
import { BerthError } from "../../../spec/errors.ts";
import { HUGGING_FACE } from "../../../spec/reference.ts";
import { homePaths } from "../../config/home.ts";
import { defineCommand } from "../command.ts";
import { notice, print } from "../output.ts";
import { ask } from "./ask.ts";
import { parseRegistry } from "./flags.ts";

export default defineCommand({
  usage: "[REGISTRY]",
  details: 'The default is Docker Hub. Logins made with "docker login" are used too, and need no repeating.',
  examples: [
    "berth login ghcr.io",
    "berth login registry.example.com -u ci --password-stdin < token.txt",
    "berth login hf.co",
  ],
  flags: {
    username: { type: "string", short: "u", valueHint: "NAME", description: "The user name" },
    "password-stdin": { type: "boolean", description: "Read the password or token from standard input" },
  },
  homeOnly: true,
  async run({ args, flags, config }) {
    const registry = parseRegistry(args[0]);
    const isHub = registry === HUGGING_FACE;
    const piped = flags["password-stdin"]
      ? (await text(process.stdin)).replace(/^\uFEFF|\r?\n$/g, "")
      : undefined;
    const username = flags.username ?? (isHub ? "token" : (await ask("Username", "--username")).trim());
    const password = piped ?? (await ask(isHub ? "Access token" : "Password", "--password-stdin", true));
    if (!username || !password) {
      throw new BerthError(
        "invalid_request",
        `The ${username ? "password" : "user name"} is empty. Nothing was saved.`,
      );
    }

    const { logIn } = await import("../../distribution/login.ts");
    await logIn(config, registry, { username, password: isHub ? password.trim() : password });
    print(`Logged in to ${registry}`);
    notice(`The login is in ${homePaths(config.home).credentials}, unencrypted and readable only by you.`);
  },
});
