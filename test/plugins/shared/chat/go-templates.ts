import { WEATHER } from "./support.ts";

const TOOL = {
  name: "plan",
  description: "Plan <a> trip & go",
  parameters: {
    type: "object",
    required: ["to"],
    properties: {
      to: { type: "string", description: "Where", enum: ["Oslo", 2] },
      by: { anyOf: [{ type: "integer" }, { type: ["array", "null"], items: { type: "string" } }] },
      at: { type: "object", properties: { z: { type: "number" }, a: {} }, required: ["z"] },
    },
  },
};
const CALL = { id: "c1", name: "plan", arguments: { to: "<Ås>", by: [1, 2.5, null], at: { z: true } } };

/** A conversation with everything in it, as a template is given it. */
export const TRIP = {
  tools: [TOOL, WEATHER],
  turns: [
    { role: "system", text: "Be brief." },
    { role: "system", text: "Be kind." },
    { role: "user", text: "Gå!" },
    { role: "assistant", text: "", calls: [CALL] },
    { role: "tool", text: "Booked", answers: { id: "c1", name: "plan" } },
    { role: "assistant", text: "Done" },
    { role: "user", text: "Thanks" },
  ],
};

const inTool = (body) => `{{ if .Messages }}{{ with index .Tools 0 }}${body}{{ end }}{{ end }}`;
const inCall = (body) => `{{ range .Messages }}{{ range .ToolCalls }}${body}{{ end }}{{ end }}`;

/** Templates, and what they make of `TRIP`. The interop test holds Ollama to the same results. */
export const GO_CASES = [
  ["{{ .System }}|{{ len .Messages }}|{{ .Missing }}|{{ .Response }}", "Be brief.\n\nBe kind.|6|<no value>|"],
  ['a \n{{- /* }} */ -}}\n b {{- " c " -}} d {{ -1 }}{{/* x */}} {{ if .Messages }}{{ end }}', "ab c d -1 "],
  [
    "{{ range $i, $m := .Messages }}{{ if eq $i 0 2 }}{{ continue }}{{ else if ge $i 4 }}{{ break }}{{ end }}{{ $m.Role }} {{ end }}",
    "user tool ",
  ],
  [
    '{{ $last := -1 }}{{ range $i, $_ := .Messages }}{{ if eq .Role "user" }}{{ $last = $i }}{{ $last := 9 }}{{ end }}{{ end }}{{ $last }}',
    "5",
  ],
  [
    "{{ range $i, $_ := .Messages }}{{ len (slice $.Messages $i) }}{{ end }} {{ (index (slice .Messages 1 3) 0).Content | len }}",
    "654321 4",
  ],
  [
    '{{ or "" 0 "x" (index .Messages 99) }} {{ and 1 "" (index .Messages 99) }}|{{ not .Tools }} {{ lt "a" "b" }} {{ 1 | and 2 }}',
    "x |false true 1",
  ],
  [
    "{{ with .Missing }}a{{ else with .Messages }}{{ len . }}{{ end }}{{ range .Missing }}a{{ else }}b{{ end }}{{ range 2 }}{{ . }}{{ end }}",
    "6b01",
  ],
  [
    '{{ define "role" }}<{{ .Role }}>{{ end }}{{ template "role" index .Messages 1 }}{{ block "b" 7 }}{{ $ }}{{ end }}',
    "<user>7",
  ],
  [
    '{{ printf "%s=%d %q %v%%" "a" (len .Messages) "b\\n" true }}{{ print 1 2 "x" 3 }}{{ println `\\n` "\\u00e5" }}{{ slice "Gå!" 1 3 }}',
    'a=6 "b\\n" true%1 2x3\\n å\nå',
  ],
  [
    inCall("{{ .ID }} {{ .Function.Name }} {{ .Function.Arguments }}"),
    'c1 plan {"at":{"z":true},"by":[1,2.5,null],"to":"\\u003cÅs\\u003e"}',
  ],
  [
    inCall("{{ range $k, $v := .Function.Arguments }}{{ $k }}={{ $v }};{{ end }}"),
    "at=map[z:true];by=[1 2.5 <nil>];to=<Ås>;",
  ],
  ["{{ range .Messages }}{{ .ToolName }}{{ .ToolCallID }}{{ if .Images }}!{{ end }}{{ end }}", "planc1"],
  [
    inTool("{{ . }}"),
    '{"type":"function","function":{"name":"plan","description":"Plan \\u003ca\\u003e trip \\u0026 go","parameters":{"type":"object","required":["to"],"properties":{' +
      '"at":{"type":"object","properties":{"z":{"type":"number"},"a":{}},"required":["z"]},' +
      '"by":{"anyOf":[{"type":"integer"},{"type":["array","null"],"items":{"type":"string"}}]},' +
      '"to":{"type":"string","description":"Where","enum":["Oslo",2]}}}}}',
  ],
  [
    inTool(
      "{{ range $name, $p := .Function.Parameters.Properties }}{{ $name }}:{{ $p.Type }}:{{ $p | toTypeScriptType }}:{{ json $p.Description }} {{ end }}",
    ),
    'at:object:Record<string, any>:"" by::number | any[] | null:"" to:string:string:"Where" ',
  ],
  [
    "{{ if .System }}S:{{ .System }} {{ end }}U:{{ .Prompt }} A:",
    "S:Be brief.\n\nBe kind. U:Gå! A:DoneU:Thanks A:",
  ],
  ["[{{ .Prompt }}{{ if .Prompt }}|{{ .Response }}.{{ end }}]", "[Gå!|Done.][Thanks|"],
];
