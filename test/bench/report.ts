export const median = (values) => {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
};
export const figure = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 100 ? 1 : 0 });
export const printRow = (...cells) => console.log(`| ${cells.join(" | ")} |`);
export const verdictOf = (value, target, unit) =>
  `${Number(target.toFixed(2))}${unit} ${value >= target ? "met" : "**missed**"}`;
