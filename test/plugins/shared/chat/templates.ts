// Small templates written for these tests. Each spells calls as one family of models does.

/** `call` sees `f` (the function) and `c` (the whole call). */
function chatml({ open = "", call, separator = "", close = "", thinking = "", generation = "" }) {
  return `{% if tools %}<|im_start|>tools
{{ tools | tojson }}<|im_end|>
{% endif %}{% for m in messages %}<|im_start|>{{ m.role }}
${thinking}{{ m.content }}{% if m.tool_calls %}{{ '${open}' }}{% for c in m.tool_calls %}{% set f = c.function %}${call}{{ '' if loop.last else '${separator}' }}{% endfor %}{{ '${close}' }}{% endif %}<|im_end|>
{% endfor %}{% if add_generation_prompt %}<|im_start|>assistant
${generation}{% endif %}`;
}

const ARGUMENTS = "{{ f.arguments | tojson }}";
const JSON_CALL = `{"name": "{{ f.name }}", "arguments": ${ARGUMENTS}}`;
const VALUE = "{{ v if v is string else v | tojson }}";
const each = (body) => `{% for k, v in f.arguments | items %}${body}{% endfor %}`;
const HERMES = { call: `<tool_call>\n${JSON_CALL}\n</tool_call>`, separator: "\\n" };
const THINKING = "{% if m.reasoning_content %}<think>\n{{ m.reasoning_content }}\n</think>\n\n{% endif %}";

export const PLAIN =
  "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}<|im_start|>assistant\n\n";

/** Thinks if it likes, and can be told not to. */
export const HYBRID = chatml({
  ...HERMES,
  thinking: THINKING,
  generation: "{% if enable_thinking is false %}<think>\n\n</think>\n\n{% endif %}",
});

/** Its prompt opens the reasoning, whatever it is told. */
export const THINKER = chatml({ ...HERMES, thinking: THINKING, generation: "<think>\n" });

export const STRICT = `{{ bos_token }}{% for m in messages %}
{% if (m.role == 'user') != (loop.index0 % 2 == 0) or m.role == 'system' %}{{ raise_exception('Roles must alternate') }}{% endif %}
[{{ m.role }}]{{ m.content }}{% endfor %}[assistant]`;

export const HARMONY = `{% if tools %}<|start|>developer<|message|>{{ tools | tojson }}<|end|>{% endif %}
{% for m in messages %}
{% if m.thinking %}<|start|>assistant<|channel|>analysis<|message|>{{ m.thinking }}<|end|>{% endif %}
{% if m.tool_calls %}{% set f = m.tool_calls[0].function %}
<|start|>assistant to=functions.{{ f.name }}<|channel|>commentary json<|message|>${ARGUMENTS}<|call|>{% else %}
<|start|>{{ m.role }}{{ '<|channel|>final' if m.role == 'assistant' }}<|message|>{{ m.content }}<|end|>{% endif %}
{% endfor %}{% if add_generation_prompt %}<|start|>assistant{% endif %}`;

const GEMMA_VALUE = `{% macro show(v) %}{% if v is string %}<|"|>{{ v }}<|"|>{% elif v is mapping %}{{ '{' }}
{%- for k, one in v | dictsort %}{{ k }}:{{ show(one) }}{{ ',' if not loop.last }}{% endfor %}{{ '}' }}
{%- elif v is sequence %}[{% for one in v %}{{ show(one) }}{{ ',' if not loop.last }}{% endfor %}]
{%- else %}{{ v | tojson }}{% endif %}{% endmacro %}`;

export const TOOL_TEMPLATES = {
  Hermes: chatml(HERMES),
  "Qwen XML": chatml({
    call: `<tool_call>\n<function={{ f.name }}>\n${each(`<parameter={{ k }}>\n${VALUE}\n</parameter>\n`)}</function>\n</tool_call>`,
    separator: "\\n",
  }),
  "Llama 3": chatml({
    call: `{{ raise_exception('One call at a time') if loop.index > 1 }}{"name": "{{ f.name }}", "parameters": ${ARGUMENTS}}`,
  }),
  Mistral: chatml({ call: `[TOOL_CALLS]{{ f.name }}[ARGS]${ARGUMENTS}` }),
  "Mistral with IDs": chatml({
    call: `{{ raise_exception('Bad ID') if c.id | length != 9 }}[TOOL_CALLS]{{ f.name }}[CALL_ID]{{ c.id }}[ARGS]${ARGUMENTS}`,
  }),
  "Mistral list": chatml({ open: "[TOOL_CALLS][", call: JSON_CALL, separator: ", ", close: "]" }),
  Gemma: GEMMA_VALUE + chatml({ call: "<|tool_call>call:{{ f.name }}{{ show(f.arguments) }}<tool_call|>" }),
  "DeepSeek V3.1": chatml({
    open: "<｜tool▁calls▁begin｜>",
    call: `<｜tool▁call▁begin｜>{{ f.name }}<｜tool▁sep｜>${ARGUMENTS}<｜tool▁call▁end｜>`,
    close: "<｜tool▁calls▁end｜>",
  }),
  "DeepSeek R1": chatml({
    open: "<｜tool▁calls▁begin｜>",
    call: "<｜tool▁call▁begin｜>function<｜tool▁sep｜>{{ f.name + '\\n```json\\n' + f.arguments }}\n```<｜tool▁call▁end｜>",
    separator: "\\n",
    close: "<｜tool▁calls▁end｜>",
  }),
  "DeepSeek DSML": chatml({
    open: "<｜DSML｜tool_calls>\\n",
    call: `<｜DSML｜invoke name="{{ f.name }}">\n${each(`<｜DSML｜parameter name="{{ k }}" string="{{ (v is string) | tojson }}">${VALUE}</｜DSML｜parameter>\n`)}</｜DSML｜invoke>`,
    separator: "\\n",
    close: "\\n</｜DSML｜tool_calls>",
  }),
  GLM: chatml({
    call: `<tool_call>{{ f.name }}${each(`<arg_key>{{ k }}</arg_key><arg_value>${VALUE}</arg_value>`)}</tool_call>`,
  }),
  Kimi: chatml({
    open: "<|tool_calls_section_begin|>",
    call: `<|tool_call_begin|>functions.{{ f.name }}:{{ loop.index0 }}<|tool_call_argument_begin|>${ARGUMENTS}<|tool_call_end|>`,
    close: "<|tool_calls_section_end|>",
  }),
  LFM2: chatml({
    open: "<|tool_call_start|>[",
    call: `{{ f.name }}(${each("{{ k }}={{ v | tojson }}{{ ', ' if not loop.last }}")})`,
    separator: ", ",
    close: "]<|tool_call_end|>",
  }),
  Harmony: HARMONY,
  generic: PLAIN,
};
