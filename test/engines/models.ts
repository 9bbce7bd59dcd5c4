import { execFileSync } from "node:child_process";
import { existsSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { hubModel } from "../support/hub-models.ts";
import { MODEL_CACHE } from "../support/models.ts";

const SCRIPT = join(import.meta.dirname, "make_models.py");

/** ChatML with Hermes tool calls. SmolLM2 was not trained for it, so only a forced call is sure to parse. */
const TOOL_TEMPLATE = `{% if tools %}<|im_start|>system
You may call these tools: {{ tools | tojson }}<|im_end|>
{% endif %}{% for message in messages %}<|im_start|>{{ message.role }}
{{ message.content or '' }}{% for call in message.tool_calls or [] %}<tool_call>
{"name": "{{ call.function.name }}", "arguments": {{ call.function.arguments | tojson }}}
</tool_call>{% endfor %}<|im_end|>
{% endfor %}{% if add_generation_prompt %}<|im_start|>assistant
{% endif %}`;

export function toolTemplate(folder) {
  writeFileSync(join(folder, "tools.jinja"), TOOL_TEMPLATE);
  return join(folder, "tools.jinja");
}

/** Makes the models once, with the Python environments that Berth installed in `home`. */
export async function engineModels(home) {
  const checkpoint = await hubModel("HuggingFaceTB/SmolLM2-135M-Instruct");
  const folder = join(MODEL_CACHE, `engine-models-${Bun.hash(readFileSync(SCRIPT)).toString(16)}`);
  if (!existsSync(folder)) {
    const scratch = `${folder}.partial`;
    const libraries = join(scratch, "libraries");
    const env = { ...process.env, HF_HUB_OFFLINE: "1", PYTHONPATH: libraries };
    function python(backend, ...args) {
      const data = join(home, "backends", backend);
      const { folder } = JSON.parse(readFileSync(join(data, "python.json"), "utf8"));
      execFileSync(join(data, folder, "bin/python"), args, { env, cwd: scratch, stdio: "pipe" });
    }
    rmSync(scratch, { recursive: true, force: true });
    execFileSync("python3", [
      "-m",
      "pip",
      "install",
      "--quiet",
      "--no-deps",
      "--target",
      libraries,
      "gguf==0.19.0",
    ]);
    python("diffusers", SCRIPT, scratch);
    // MLX has fast CPU kernels only for 32-bit weights.
    python("mlx", ..."-m mlx_lm convert --mlx-path mlx --dtype float32 --hf-path".split(" "), checkpoint);
    renameSync(scratch, folder);
  }
  const names = {
    mlx: "mlx",
    projector: "mmproj.gguf",
    picture: "picture.png",
    pipeline: "diffusers",
    dduf: "tiny.dduf",
  };
  const made = Object.entries(names).map(([key, name]) => [key, join(folder, name)]);
  return { safetensors: checkpoint, ...Object.fromEntries(made) };
}
