import { expect, test } from "bun:test";
import { availableByVmStat } from "../../../core/runtime/ram.ts";

const GIB = 1024 ** 3;

test("a Mac's available memory counts its cached files and purgeable pages", () => {
  const pages = (gib) => `${(gib * GIB) / 16_384}.`;
  const report = [
    "Mach Virtual Memory Statistics: (page size of 16384 bytes)",
    `Pages free:                     ${pages(0.25)}`,
    `Pages wired down:               ${pages(2)}`,
    `Pages purgeable:                ${pages(0.5)}`,
    `File-backed pages:              ${pages(9)}`,
    `Anonymous pages:                ${pages(3.5)}`,
    `Pages stored in compressor:     ${pages(3)}`,
    `Pages occupied by compressor:   ${pages(1)}`,
  ].join("\n");
  expect(availableByVmStat(report, 16 * GIB)).toBe(10 * GIB);
  expect(availableByVmStat("", 16 * GIB)).toBeUndefined();
});
