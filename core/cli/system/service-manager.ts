import { execFile, spawnSync } from "node:child_process";
import { homedir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { BerthError, messageOf, systemCodeOf } from "../../../spec/errors.ts";

const LAUNCHD_LABEL = "berth.daemon";
const SYSTEMD_UNIT = "berth.service";
/** Time for running answers to finish and for prompt caches to be saved. */
const STOP_SECONDS = 120;

export interface ServiceSpec {
  command: readonly string[];
  env: Readonly<Record<string, string>>;
  /** Where launchd puts the words of a daemon that cannot start. systemd has its journal. */
  errorLog: string;
  /** For a system service: whom it runs as, and that user's further groups. */
  runAs?: { user: string; groups: readonly string[] };
  /** Programs to run first, which may fail. */
  prepare?: readonly (readonly string[])[];
}

type CommandLine = readonly [program: string, ...args: string[]];

/** launchd or systemd. */
export interface ServiceManager {
  path: string;
  render(spec: ServiceSpec): string;
  start: readonly CommandLine[];
  stop: CommandLine;
  /** What else the user should know once it runs. */
  advice?: string;
}

function launchdKnows(target: string): boolean {
  return spawnSync("launchctl", ["print", target], { stdio: "ignore" }).status === 0;
}

/** For a service that starts at boot. */
export function systemServiceManager(platform: string = process.platform): ServiceManager {
  if (platform === "darwin") {
    const path = `/Library/LaunchDaemons/${LAUNCHD_LABEL}.plist`;
    return {
      path,
      render: (spec) => propertyList(spec, false),
      start: [["launchctl", "bootstrap", "system", path]],
      stop: ["launchctl", "bootout", `system/${LAUNCHD_LABEL}`],
    };
  }
  return {
    path: `/etc/systemd/system/${SYSTEMD_UNIT}`,
    render: systemdUnit,
    start: [
      ["systemctl", "daemon-reload"],
      ["systemctl", "enable", "--now", SYSTEMD_UNIT],
    ],
    stop: ["systemctl", "disable", "--now", SYSTEMD_UNIT],
  };
}

export function requireRoot(): void {
  if (process.getuid?.() !== 0) throw new BerthError("forbidden", "--system needs root. Run this with sudo.");
}

/** For a service in the user's own session. */
export function serviceManager(platform: string = process.platform, knows = launchdKnows): ServiceManager {
  if (platform === "darwin") {
    const path = join(homedir(), "Library", "LaunchAgents", `${LAUNCHD_LABEL}.plist`);
    // The gui domain exists only while the user is logged in at the screen, so not over SSH on a headless Mac.
    const [gui, user] = [`gui/${process.getuid?.()}`, `user/${process.getuid?.()}`];
    const isHeadless = !knows(gui);
    const loadedIn = knows(`${gui}/${LAUNCHD_LABEL}`) ? gui : user;
    return {
      path,
      render: (spec) => propertyList(spec, isHeadless),
      start: [["launchctl", "bootstrap", isHeadless ? user : gui, path]],
      stop: ["launchctl", "bootout", `${loadedIn}/${LAUNCHD_LABEL}`],
      advice: isHeadless
        ? "Nobody is logged in at this Mac's screen. To have Berth come back after a restart, install it with --system."
        : undefined,
    };
  }
  return {
    path: join(process.env.XDG_CONFIG_HOME || join(homedir(), ".config"), "systemd", "user", SYSTEMD_UNIT),
    render: systemdUnit,
    start: [
      ["systemctl", "--user", "daemon-reload"],
      ["systemctl", "--user", "enable", "--now", SYSTEMD_UNIT],
    ],
    stop: ["systemctl", "--user", "disable", "--now", SYSTEMD_UNIT],
    advice: 'To have it run from boot, use "loginctl enable-linger", or install it with --system.',
  };
}

/** Resolves with what the program printed. */
export async function tellManager([program, ...args]: CommandLine): Promise<string> {
  try {
    // Another user may not be able to enter the current folder.
    return (await promisify(execFile)(program, args, { cwd: "/" })).stdout;
  } catch (error) {
    const said = (error as { stderr?: string }).stderr?.trim() || messageOf(error);
    const cause = systemCodeOf(error) === "ENOENT" ? `there is no ${program} here` : said.replace(/\.$/, "");
    throw new BerthError("internal", `"${[program, ...args].join(" ")}" failed: ${cause}.`);
  }
}

function systemdUnit({ command, env, runAs, prepare = [] }: ServiceSpec): string {
  const quote = (text: string): string => JSON.stringify(text).replaceAll("%", "%%");
  // systemd expands variables in a command's arguments, and nowhere else.
  const words = command.map((word, index) => quote(index === 0 ? word : word.replaceAll("$", () => "$$")));
  return [
    "[Unit]",
    "Description=Berth model runner",
    ...(runAs ? ["Wants=network-online.target", "After=network-online.target"] : []),
    ...(runAs && env.BERTH_HOME ? [`RequiresMountsFor=${quote(env.BERTH_HOME)}`] : []),
    "",
    "[Service]",
    ...(runAs ? [`User=${runAs.user}`, `SupplementaryGroups=${runAs.groups.join(" ")}`] : []),
    ...prepare.map((line) => `ExecStartPre=-${line.join(" ")}`),
    `ExecStart=${words.join(" ")}`,
    "ExecReload=kill -HUP $MAINPID",
    ...Object.entries(env).map(([name, value]) => `Environment=${quote(`${name}=${value}`)}`),
    "Restart=on-failure",
    "RestartSec=5",
    "# The daemon stops its workers itself, and outlives one that runs out of memory.",
    "KillMode=mixed",
    "OOMPolicy=continue",
    `TimeoutStopSec=${STOP_SECONDS}`,
    "",
    "[Install]",
    `WantedBy=${runAs ? "multi-user" : "default"}.target`,
    "",
  ].join("\n");
}

function propertyList({ command, env, errorLog, runAs }: ServiceSpec, isHeadless: boolean): string {
  const escaped = (text: string): string => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);
  const string = (text: string): string => `<string>${escaped(text)}</string>`;
  return [
    '<?xml version="1.0" encoding="UTF-8"?>',
    '<!DOCTYPE plist PUBLIC "-//Apple//DTD PLIST 1.0//EN" "http://www.apple.com/DTDs/PropertyList-1.0.dtd">',
    '<plist version="1.0">',
    "<dict>",
    `  <key>Label</key>${string(LAUNCHD_LABEL)}`,
    `  <key>ProgramArguments</key><array>${command.map(string).join("")}</array>`,
    "  <key>EnvironmentVariables</key><dict>",
    ...Object.entries(env).map(([name, value]) => `    <key>${escaped(name)}</key>${string(value)}`),
    "  </dict>",
    // Left out, it means Aqua alone, which the user domain refuses.
    ...(isHeadless
      ? [`  <key>LimitLoadToSessionType</key><array>${["Aqua", "Background"].map(string).join("")}</array>`]
      : []),
    ...(runAs ? [`  <key>UserName</key>${string(runAs.user)}`] : []),
    "  <key>RunAtLoad</key><true/>",
    "  <key>KeepAlive</key><dict><key>SuccessfulExit</key><false/></dict>",
    // Any other type has its CPU and disk throttled.
    `  <key>ProcessType</key>${string("Interactive")}`,
    `  <key>ExitTimeOut</key><integer>${STOP_SECONDS}</integer>`,
    `  <key>StandardErrorPath</key>${string(errorLog)}`,
    "</dict>",
    "</plist>",
    "",
  ].join("\n");
}
