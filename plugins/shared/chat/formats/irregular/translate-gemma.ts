import type { ModelFamily } from "../types.ts";

const LANGUAGE_CODE = /^[\w-]+$/;

/** Its template wants both languages inside each user message. No API has a place for them there. */
export const TRANSLATE_GEMMA: ModelFamily = {
  hint: '["source_lang_code"]',
  hooks: {
    messageFields({ role, text }, { source_lang_code, target_lang_code }) {
      if (role !== "user") return {};
      if (![source_lang_code, target_lang_code].every((code) => LANGUAGE_CODE.test(String(code ?? "")))) {
        throw new Error(
          'it needs the template arguments source_lang_code and target_lang_code, such as "en"',
        );
      }
      return { content: [{ type: "text", text, source_lang_code, target_lang_code }] };
    },
  },
};
