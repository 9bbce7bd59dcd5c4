import { expect, test } from "bun:test";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir, totalmem } from "node:os";
import { dirname, join } from "node:path";
import { cpuQuota, memoryLimit } from "../../../core/runtime/machine.ts";

function limitsWith(files) {
  const root = mkdtempSync(join(tmpdir(), "berth-cgroup-"));
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), `${text}\n`);
  }
  const limits = [memoryLimit(root), cpuQuota(root, 8)];
  rmSync(root, { recursive: true });
  return limits;
}

test("the tightest limit of the group or its ancestors holds", () => {
  const files = {
    "proc/self/cgroup": "0::/pod/box",
    "sys/fs/cgroup/pod/memory.max": 1000,
    "sys/fs/cgroup/pod/box/memory.max": "max",
    "sys/fs/cgroup/pod/box/cpu.max": "50000 100000",
  };
  expect(limitsWith(files)).toEqual([1000, 1]);
});

test("version 1 groups count too", () => {
  const files = {
    "proc/self/cgroup": "4:memory:/docker/x",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": 2000,
  };
  expect(limitsWith(files)).toEqual([2000, undefined]);
});

test("with no group, the machine is the limit", () => {
  expect(limitsWith({})).toEqual([totalmem(), undefined]);
});

const V2 = { "proc/self/cgroup": "0::/pod/box" };
const V1 = {
  "proc/self/cgroup": "3:cpuset:/x\n2:cpu,cpuacct:/docker/abc",
  "sys/fs/cgroup/cpu/cpu.cfs_period_us": 100000,
};

test.each([
  ["no quota", { ...V2, "sys/fs/cgroup/pod/box/cpu.max": "max 100000" }, undefined],
  ["a quota of 2.5", { ...V2, "sys/fs/cgroup/pod/box/cpu.max": "250000 100000" }, 2],
  ["a quota of 7.5", { ...V2, "sys/fs/cgroup/pod/box/cpu.max": "750000 100000" }, 7],
  ["a parent's quota", { ...V2, "sys/fs/cgroup/pod/cpu.max": "300000 100000" }, 3],
  ["a quota in version 1", { ...V1, "sys/fs/cgroup/cpu/cpu.cfs_quota_us": 450000 }, 4],
  ["no quota in version 1", { ...V1, "sys/fs/cgroup/cpu/cpu.cfs_quota_us": -1 }, undefined],
])("on 8 cores with %s, the threads follow it", (_, files, threads) => {
  expect(limitsWith(files)[1]).toBe(threads);
});
