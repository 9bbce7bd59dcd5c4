import { existsSync, readdirSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { BerthError, messageOf } from "../../../spec/errors.ts";
import { homePaths } from "../../config/home.ts";
import { tellManager } from "./service-manager.ts";

const OWN_ACCOUNT = { name: "berth", home: "/var/lib/berth" };
/** Where Linux distributions put the users of a GPU, whose devices may not exist before its driver loads. */
const USUAL_GPU_GROUPS = ["render", "video"];

/** The user that a system service runs as. */
export interface Account {
  name: string;
  home: string;
  exists: boolean;
}

/** The user that is named, or else one of Berth's own on Linux, and the one who ran sudo on a Mac. */
export async function findAccount(named: string | undefined): Promise<Account> {
  const isMac = process.platform === "darwin";
  const name = named ?? (isMac ? process.env.SUDO_USER : OWN_ACCOUNT.name) ?? "";
  const entry = /^\w[\w.@-]*$/.test(name)
    ? await tellManager(isMac ? ["id", "-P", name] : ["getent", "passwd", name]).catch(() => undefined)
    : undefined;
  if (entry === undefined) {
    if (!isMac && name === OWN_ACCOUNT.name) return { ...OWN_ACCOUNT, exists: false };
    throw new BerthError("invalid_request", `There is no user "${name}". Name one that exists with --user.`);
  }
  const fields = entry.trim().split(":");
  if (fields[2] === "0")
    throw new BerthError(
      "invalid_request",
      "The service must not run as root. Name another user with --user.",
    );
  return { name, home: fields.at(-2) ?? "", exists: true };
}

export async function createAccount({ name, home }: Account): Promise<void> {
  const flags = [
    "--system",
    "--user-group",
    "--create-home",
    "--home-dir",
    home,
    "--shell",
    "/usr/sbin/nologin",
  ];
  await tellManager(["useradd", ...flags, name]);
}

/** The groups that own this machine's GPUs, and the usual ones that it has. systemd refuses any that it lacks. */
export async function gpuGroups(): Promise<string[]> {
  if (process.platform !== "linux") return [];
  const filesIn = (folder: string, pattern: RegExp): string[] =>
    (existsSync(folder) ? readdirSync(folder) : [])
      .filter((name) => pattern.test(name))
      .map((name) => `${folder}/${name}`);
  const devices = [...filesIn("/dev", /^(kfd|nvidia)/), ...filesIn("/dev/dri", /^renderD/)];
  const owners = devices.map((path) => statSync(path).gid).filter((id) => id !== 0);
  const entries = await Promise.all(
    [...USUAL_GPU_GROUPS, ...owners].map((group) =>
      tellManager(["getent", "group", String(group)]).catch(() => ""),
    ),
  );
  return [...new Set(entries.flatMap((entry) => entry.split(":")[0] || []))];
}

/** Finds out now what would otherwise fail at every boot: that the user cannot run Berth, or use its home. */
export async function tryAs({ name }: Account, command: readonly string[], home: string): Promise<void> {
  const asUser =
    process.platform === "darwin"
      ? (["sudo", "-u", name] as const)
      : (["runuser", "-u", name, "--"] as const);
  const attempt = (words: readonly string[], advice: string): Promise<unknown> =>
    tellManager([...asUser, ...words]).catch((error: unknown) => {
      throw new BerthError("invalid_request", `${advice} ${messageOf(error)}`);
    });
  await attempt(
    [...command, "--version"],
    `The user ${name} cannot run ${command[0]}. Copy it to /usr/local/bin, and install the service from there.`,
  );
  await attempt(
    ["sh", "-c", 'umask 077 && mkdir -p "$1" && test -w "$0"', home, dirname(homePaths(home).log)],
    `The user ${name} cannot write to ${home}. Give that folder to it, or set BERTH_HOME to another.`,
  );
}
