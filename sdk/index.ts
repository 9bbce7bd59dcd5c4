export { BerthError, type ErrorCode } from "../spec/errors.ts";
export * from "./backend.ts";
export type * from "./cluster.ts";
export type * from "./engine.ts";
export * from "./gguf.ts";
export * from "./helpers/index.ts";
export type * from "./request.ts";
export type * from "./result.ts";
export * from "./safetensors.ts";
