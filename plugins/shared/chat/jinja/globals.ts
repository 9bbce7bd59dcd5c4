import { unmarked } from "./marks.ts";
import { entriesOf } from "./methods.ts";
import { pythonStr } from "./print.ts";
import { type Arguments, type JinjaMapping, type JinjaValue, Namespace, numberOf } from "./values.ts";

const MONTHS = "January February March April May June July August September October November December";
const DAYS = "Sunday Monday Tuesday Wednesday Thursday Friday Saturday";

export function strftime(format: string, date: Date): string {
  const two = (number: number): string => String(number).padStart(2, "0");
  const month = MONTHS.split(" ")[date.getMonth()];
  const day = DAYS.split(" ")[date.getDay()];
  const fields: Record<string, string | undefined> = {
    Y: String(date.getFullYear()),
    y: two(date.getFullYear() % 100),
    m: two(date.getMonth() + 1),
    d: two(date.getDate()),
    "-d": String(date.getDate()),
    H: two(date.getHours()),
    M: two(date.getMinutes()),
    S: two(date.getSeconds()),
    B: month,
    b: month?.slice(0, 3),
    A: day,
    a: day?.slice(0, 3),
    "%": "%",
  };
  return format.replace(/%(-?.)/g, (whole, code: string) => fields[code] ?? whole);
}

export function rangeOf({ positional }: Arguments): {
  length: number;
  at(index: number): number | undefined;
} {
  const [start = 0, stop = 0, step = 1] = (positional.length === 1 ? [0, ...positional] : positional).map(
    numberOf,
  );
  const length = Math.max(0, Math.ceil((stop - start) / step));
  return { length, at: (index) => (index < length ? start + index * step : undefined) };
}

function range(call: Arguments): JinjaValue {
  const { length, at } = rangeOf(call);
  call.budget.items(length);
  return Array.from({ length }, (_, index) => at(index));
}

function filled(mapping: JinjaMapping, call: Arguments): JinjaMapping {
  for (const [key, value] of [...entriesOf(call.get(0), call.budget), ...call.named]) mapping.set(key, value);
  return mapping;
}

export const GLOBALS: ReadonlyMap<string, JinjaValue> = new Map<string, JinjaValue>([
  ["true", true],
  ["True", true],
  ["false", false],
  ["False", false],
  ["none", null],
  ["None", null],
  ["range", range],
  ["dict", (call) => filled(new Map(), call)],
  ["namespace", (call) => filled(new Namespace(), call)],
  [
    "raise_exception",
    (call) => {
      throw new Error(unmarked(pythonStr(call.get(0), call.budget)));
    },
  ],
]);
