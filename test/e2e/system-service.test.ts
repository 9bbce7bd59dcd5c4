// The command runs as root of a namespace of its own, in which a scratch folder covers /etc/systemd/system, and
// finds stand-ins for every program that would change users or services.
import { expect, test } from "bun:test";
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { systemServiceManager } from "../../core/cli/system/service-manager.ts";
import { BERTH_COMMAND, Sandbox } from "../support/berth.ts";

const UNITS = "/etc/systemd/system";
const hasNamespace =
  Bun.which("unshare") && Bun.spawnSync(["unshare", "-rm", "mount", "-t", "tmpfs", "none", UNITS]).success;

test.skipIf(!hasNamespace)(
  "--system makes a user with the GPU's groups, and a unit for the boot (needs systemd's folders and unshare)",
  async () => {
    await using box = new Sandbox();
    const [bin, units, calls] = ["bin", "units", "calls"].map((name) => join(box.directory, name));
    const standIns = {
      getent: `case "$*" in "group render") echo render:x:109: ;; "passwd root") echo root:x:0:0::/root:/bin/sh ;; *) exit 2 ;; esac`,
      useradd: "",
      runuser: 'shift 3; test -z "$LOCKED_OUT" && exec "$@"',
      systemctl: `case "$*" in enable*) ${BERTH_COMMAND.join(" ")} serve >/dev/null 2>&1 & esac`,
    };
    for (const folder of [bin, units]) mkdirSync(folder);
    for (const [name, script] of Object.entries(standIns))
      writeFileSync(join(bin, name), `#!/bin/sh\necho ${name} "$*" >> '${calls}'\n${script}\n`, {
        mode: 0o755,
      });
    box.env.PATH = `${bin}:${box.env.PATH}`;
    box.command = [
      "unshare",
      "-rm",
      "sh",
      "-c",
      `mount --bind "$0" ${UNITS} && exec "$@"`,
      units,
      ...BERTH_COMMAND,
    ];
    const install = (flags = [], env = {}) => box.run(["service", "install", "--system", ...flags], { env });
    const unit = join(units, "berth.service");

    expect((await install(["--user", "root"])).stderr).toContain("must not run as root");
    expect((await install([], { LOCKED_OUT: "1" })).stderr).toContain("Copy it to /usr/local/bin");
    expect((await install(["--dry-run"], { BERTH_HOME: undefined })).stdout).toContain(
      "BERTH_HOME=/var/lib/berth/.berth",
    );
    expect(existsSync(unit)).toBe(false);

    expect((await install()).stderr).toContain("and starts at boot");
    expect(readFileSync(unit, "utf8").split("\n")).toEqual(
      expect.arrayContaining(["User=berth", "SupplementaryGroups=render", "WantedBy=multi-user.target"]),
    );
    if (Bun.which("systemd-analyze")) {
      const { stderr, exitCode } = Bun.spawnSync(["systemd-analyze", "verify", unit]);
      expect([exitCode, /Unknown|Invalid|ignoring/.exec(stderr)]).toEqual([0, null]);
    }
    await box.ok(["service", "uninstall", "--system"]);
    expect(existsSync(unit)).toBe(false);
    expect(readFileSync(calls, "utf8")).toMatch(
      /useradd --system .* berth\n(.*\n)*systemctl enable --now berth.service\nsystemctl disable --now/,
    );
  },
);

test("on a Mac it is a launchd daemon with a user", () => {
  const { path, start, render } = systemServiceManager("darwin");
  expect(start).toEqual([["launchctl", "bootstrap", "system", path]]);
  const spec = { command: ["berth"], env: {}, errorLog: "/log", runAs: { user: "ana", groups: [] } };
  expect(render(spec)).toContain("<key>UserName</key><string>ana</string>");
});
