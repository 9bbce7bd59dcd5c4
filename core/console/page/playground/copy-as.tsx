import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { BASE_URL, identity } from "../api/client.ts";
import { CodeBlock } from "../components/code.tsx";
import { SelectField } from "../components/forms.tsx";
import { Dialog } from "../components/layout.tsx";
import type { ApiName, Call } from "./calls.ts";
import { type Language, snippet } from "./snippets.ts";

const DIALECTS: readonly [ApiName, string][] = [
  ["openai", "OpenAI"],
  ["anthropic", "Anthropic"],
  ["ollama", "Ollama"],
];
const LANGUAGES: readonly [Language, string][] = [
  ["curl", "curl"],
  ["python", "Python"],
  ["javascript", "JavaScript"],
];

export function CopyAsDialog({
  callIn,
  onClose,
}: {
  callIn(dialect: ApiName): Call;
  onClose(): void;
}): VNode {
  const [dialect, setDialect] = useState<ApiName>("openai");
  const [language, setLanguage] = useState<Language>("curl");
  const call = callIn(dialect);
  const needsKey = typeof identity.value === "object" && identity.value.key_name !== undefined;
  const dialects = call.kind === "image" ? DIALECTS.slice(0, 1) : DIALECTS;
  return (
    <Dialog title="Copy as code" onClose={onClose}>
      <div class="field-grid">
        <SelectField<ApiName> label="API" choices={dialects} value={dialect} onChange={setDialect} />
        <SelectField<Language> label="Language" choices={LANGUAGES} value={language} onChange={setLanguage} />
      </div>
      <div class="snippet">
        <CodeBlock
          language={language === "curl" ? "bash" : language}
          text={snippet(language, call, { baseUrl: BASE_URL, needsKey })}
        />
      </div>
      <div class="row end">
        <button type="submit">Close</button>
      </div>
    </Dialog>
  );
}
