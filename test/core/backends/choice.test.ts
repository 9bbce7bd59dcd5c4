import { expect, test } from "bun:test";
import { builtinBackends } from "../../../bin/builtins.ts";
import { rankBackends } from "../../../core/backends/choice.ts";
import { declarationOf } from "../../../core/backends/declaration.ts";
import { installedPackages } from "../../../plugins/llama-cpp/native-packages.ts";

const backends = builtinBackends(installedPackages()).map(declarationOf);
const flags = (...names) => ({ wishes: { flags: names.map((flag) => ({ flag })), options: {} } });

function ranked(format, platform, more = {}) {
  const input = { backends, format, platform, hasProjector: false, hasDraft: false, ...flags(), ...more };
  return rankBackends(input).map(({ backend }) => backend.name);
}

test.each([
  ["gguf", "linux-x64", ["llama.cpp", "llama-server"]],
  ["gguf", "darwin-x64", ["llama.cpp", "llama-server"]],
  ["safetensors", "linux-x64", ["vllm", "mlx", "llama.cpp"]],
  ["safetensors", "linux-arm64", ["vllm", "mlx", "llama.cpp"]],
  ["safetensors", "darwin-arm64", ["vllm-metal", "mlx", "llama.cpp"]],
  ["mlx", "darwin-arm64", ["vllm-metal", "mlx"]],
  ["mlx", "linux-x64", ["mlx"]],
  ["dduf", "darwin-arm64", ["diffusers"]],
  ["diffusers", "linux-x64", ["diffusers"]],
])("%s on %s goes to the first installed of %j", (format, platform, expected) => {
  expect(ranked(format, platform)).toEqual(expected);
});

test("a format that nothing reads here never falls back", () => {
  expect(() => ranked("mlx", "darwin-x64")).toThrow('No backend reads the format "mlx"');
});

test("a projector goes to the built-in engine, or to llama-server where that was built without image input", () => {
  const rankedIf = (seeing) => {
    const packages = { ...installedPackages(), has: () => seeing };
    const backends = builtinBackends(packages).map(declarationOf);
    return ranked("gguf", "linux-x64", { hasProjector: true, backends });
  };
  expect(rankedIf(true)).toEqual(["llama.cpp", "llama-server"]);
  expect(rankedIf(false)).toEqual(["llama-server", "llama.cpp"]);
});

test("both engines take the flags that place a model, and a flag that only one has requires it", () => {
  for (const flag of ["--cpu-moe", "--n-cpu-moe", "--tensor-split", "-ot"]) {
    expect(ranked("gguf", "linux-x64", flags(flag))).toEqual(["llama.cpp", "llama-server"]);
  }
  expect(ranked("gguf", "linux-x64", flags("--samplers"))).toEqual(["llama-server"]);
});

test("the URL or a setting overrides the choice, but not with a backend that cannot read the model", () => {
  expect(ranked("safetensors", "darwin-arm64", { requested: "mlx" })).toEqual(["mlx"]);
  expect(ranked("gguf", "linux-x64", { configured: "llama-server" })).toEqual(["llama-server"]);
  expect(ranked("safetensors", "linux-x64", { requested: "llama.cpp" })[0]).toBe("vllm");
  expect(() => ranked("gguf", "linux-x64", { configured: "vllm" })).toThrow("cannot read gguf");
});

test.each([
  ["gguf", flags("--log-file")],
  ["gguf", flags("--rpc")],
  ["gguf", { wishes: { flags: [], options: { path: "sh" } } }],
  ["safetensors", flags("--trust-remote-code")],
  ["safetensors", flags("--nnodes")],
  ["safetensors", { wishes: { flags: [], options: { python: "sh" } } }],
  ["safetensors", { wishes: { flags: [], options: { rayAddress: "127.0.0.1:9" } } }],
])("no backend for %s lets a caller name a file, an address or a program: %j", (format, wishes) => {
  expect(() => ranked(format, "linux-x64", wishes)).toThrow("is not allowed");
});
