/** Text in many scripts, and the kinds of text on which tokenizers most often differ. */
export const SCRIPTS = {
  english: "The quick brown fox doesn't jump over 12345 lazy dogs; it's 3.14 m long!",
  latin: "Über die Straße: naïve café, İstanbul, Łódź, tiếng Việt và ÆØÅ.",
  cyrillic: "Съешь ещё этих мягких французских булок, да выпей чаю. Їжак і Ёж.",
  greek: "Η ΟΔΟΣ του Οδυσσέα ήταν μακριά, ΐ και ᾧ.",
  arabic: "السَّلَامُ عَلَيْكُمْ، كيف حالك؟ عام ٢٠٢٤ می‌خواهم",
  hebrew: "שָׁלוֹם עולם, מה שלומך היום?",
  devanagari: "नमस्ते दुनिया, यह हिन्दी की किताब है। ज़िंदगी १२३",
  tamil: "வணக்கம் உலகம், கொடி மற்றும் বাংলা ভাষা",
  thai: "สวัสดีครับ น้ำแข็งอยู่ที่ไหน",
  chinese: "你好，世界！今天的天气很好。繁體字與𠮷。",
  japanese: "がんばって、東京タワーへ行きましょう。ﾊﾟﾝとＡＢＣ",
  korean: "사람 서류 안녕하세요, 한국어 문장입니다.",
  decomposed: "Cafe\u0301 \u1112\u1161\u11ab\u1100\u1173\u11af か\u3099",
  symbols: "👩‍💻 ❤️ 🇫🇷 €5 ½ x² → ∑ ﬁ … “quoted” a\u00adb\u00a0c",
  code: "  def f(x):\n\n\tif x >= 10:\r\n        return {'a_b': [x**2]}  \n",
  long: `a ${"abc".repeat(40)} word`,
};
