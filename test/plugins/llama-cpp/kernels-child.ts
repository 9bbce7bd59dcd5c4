// Multiplies seeded matrices through ggml, with the build in the given folder. For each kind of product it prints
// how many were made, how many of those our kernels took, and the worst error.
import { CONSTANTS } from "../../../plugins/llama-cpp/native/declarations.ts";
import { cpuFunction, libraryFile, openLibrary } from "../../../plugins/llama-cpp/native/library.ts";

const job = JSON.parse(process.argv[2]);
const { c, koffi, kernels } = openLibrary(job.build, job.kernels);
const base = koffi.load(libraryFile(job.build.directory, "ggml-base"));
koffi.struct("init", { size: "size_t", buffer: "void *", noAlloc: "bool" });
const bound = new Map();
const call = (prototype, ...values) =>
  (bound.get(prototype) ?? bound.set(prototype, base.func(prototype)).get(prototype))(...values);
const cpu = call("void *ggml_backend_dev_init(void *, void *)", c.ggml_backend_dev_by_type(0), null);

// More than there are cores would only spin.
koffi.call(cpuFunction(c, "ggml_backend_set_n_threads"), koffi.proto("void", ["void *", "int"]), cpu, 2);

const TYPES = CONSTANTS.GGML_TYPE_;
const QUANTIZE = "size_t ggml_quantize_chunk(int, void *, void *, int64_t, int64_t, int64_t, void *)";
const viewOf = (tensor) =>
  koffi.view(call("void *ggml_get_data(void *)", tensor), call("size_t ggml_nbytes(void *)", tensor));
const tensorOf = (context, type, [a, b = 1, c = 1]) =>
  call("void *ggml_new_tensor_3d(void *, int, int64_t, int64_t, int64_t)", context, TYPES[type], a, b, c);
const sizeOf = (shape) => shape.reduce((a, b) => a * b);

let state = 1;
function random(below) {
  state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
  return (state >>> 8) % below;
}

/** Whole numbers, and 127 in every block: each type holds them exactly, and their sums are exact in any order. */
function exact(context, type, shape, extreme) {
  const values = Float32Array.from({ length: sizeOf(shape) }, (_, at) =>
    at % 32 === 0 || extreme ? 127 : random(255) - 127,
  );
  const tensor = tensorOf(context, type, shape);
  call(
    QUANTIZE,
    TYPES[type],
    values,
    new Uint8Array(viewOf(tensor)),
    0,
    values.length / shape[0],
    shape[0],
    null,
  );
  return [tensor, values];
}

/** Any bits, but for each block's units, which are 1/1024 and 1/2048. Their values are ggml's own reading of them. */
function kQuant(context, type, shape, extreme) {
  const tensor = tensorOf(context, type, shape);
  const bytes = Buffer.from(viewOf(tensor));
  for (let at = 0; at < bytes.length; at++) bytes[at] = extreme ? 255 : random(256);
  const blockBytes = bytes.length / (sizeOf(shape) / 256);
  for (let at = 0; at < bytes.length; at += blockBytes) {
    if (type === "q6_k") bytes.writeUInt16LE(0x1400, at + blockBytes - 2);
    else bytes.writeUInt32LE(0x1000_1400, at);
  }
  const values = new Float32Array(sizeOf(shape));
  call(
    `void dequantize_row_${type.replace("k", "K")}(void *, void *, int64_t)`,
    bytes,
    values,
    values.length,
  );
  return [tensor, values];
}

/** With `experts`, each of `columns` tokens has two of them. Otherwise `columns` may have two dimensions. */
function errorOf({ type, rows, columns, depth, experts, extreme, sharedInput }) {
  const context = call("void *ggml_init(init)", { size: 2 ** 24, buffer: null, noAlloc: false });
  const [a, left] = (type.endsWith("k") ? kQuant : exact)(
    context,
    type,
    [depth, rows, experts ?? 1],
    extreme,
  );
  const inputs = experts ? [sharedInput ? 1 : 2, columns] : [columns].flat();
  const [b, right] = exact(context, "f32", [depth, ...inputs], extreme);
  const choices = tensorOf(context, "i32", [2, experts ? columns : 1]);
  const chosen = new Int32Array(viewOf(choices));
  for (let at = 0; experts && at < chosen.length; at++) chosen[at] = at % 2 ? 1 + random(experts - 1) : 0;
  const product = experts
    ? call("void *ggml_mul_mat_id(void *, void *, void *, void *)", context, a, b, choices)
    : call("void *ggml_mul_mat(void *, void *, void *)", context, a, b);
  const graph = call("void *ggml_new_graph(void *)", context);
  call("void ggml_build_forward_expand(void *, void *)", graph, product);
  call("int ggml_backend_graph_compute(void *, void *)", cpu, graph);
  let worst = 0;
  for (const [at, value] of new Float32Array(viewOf(product)).entries()) {
    const column = Math.floor(at / rows);
    const from = ((experts ? chosen[column] * rows : 0) + (at % rows)) * depth;
    const input = (sharedInput ? column >> 1 : column) * depth;
    let [sum, size] = [0, 0];
    for (let k = 0; k < depth; k++) {
      sum += left[from + k] * right[input + k];
      size += Math.abs(left[from + k] * right[input + k]);
    }
    worst = Math.max(worst, Math.abs(value - sum) / size);
  }
  call("void ggml_free(void *)", context);
  return worst;
}

const cross = (choices) =>
  Object.entries(choices).reduce(
    (cases, [key, values]) => cases.flatMap((known) => values.map((value) => ({ ...known, [key]: value }))),
    [{}],
  );
const K_QUANTS = ["q4_k", "q5_k", "q6_k"];
const KINDS = {
  floats: cross({
    type: ["f32", "f16"],
    rows: [4, 52],
    columns: [2, 3, 4, 5, 6, 7, 72, 149],
    depth: [16, 96],
  }),
  q8: cross({ type: ["q8_0"], rows: [4, 52], columns: [1, 2, 3, 4, 5, 6, 7, 8], depth: [32, 96] }),
  kQuants: [
    ...cross({ type: K_QUANTS, rows: [32, 300], columns: [1, 2, 3, 4, 5, 6, 7, [2, 3], 101], depth: [512] }),
    ...cross({ type: K_QUANTS, rows: [32], columns: [1], depth: [256], extreme: [true] }),
  ],
  experts: cross({
    type: K_QUANTS,
    rows: [72],
    columns: [1, 100],
    depth: [512],
    experts: [4],
    sharedInput: [true, false],
  }),
  others: [
    ...cross({ type: ["f32", "f16"], rows: [6, 52], columns: [1, 8], depth: [20] }),
    ...cross({ type: ["q8_0"], rows: [6, 52], columns: [9], depth: [96] }),
    ...cross({ type: K_QUANTS, rows: [16], columns: [1, 9], depth: [256] }),
  ],
};

const report = Object.entries(KINDS).map(([kind, cases]) => {
  const results = cases.map((one) => {
    const before = kernels?.productsTaken();
    return { error: errorOf(one), taken: kernels?.productsTaken() > before };
  });
  const taken = results.filter((result) => result.taken).length;
  return [kind, { made: cases.length, taken, worst: Math.max(...results.map(({ error }) => error)) }];
});
console.log(JSON.stringify(Object.fromEntries(report)));
