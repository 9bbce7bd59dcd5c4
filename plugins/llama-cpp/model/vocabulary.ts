import { BerthError } from "../../../sdk/index.ts";
import type { Pointer } from "../../shared/native/ffi.ts";
import { CONSTANTS } from "../native/declarations.ts";
import type { Handle } from "../native/handle.ts";
import type { Library } from "../native/library.ts";
import type { ModelFacts } from "./facts.ts";

const ATTRIBUTES = CONSTANTS.LLAMA_TOKEN_ATTR_;
const TYPES = CONSTANTS.LLAMA_VOCAB_TYPE_;

/** A model's tokens. Special token IDs are undefined where the model has none. */
export class Vocabulary {
  readonly size: number;
  readonly type: number;
  readonly bos: number | undefined;
  readonly eos: number | undefined;
  readonly separator: number | undefined;
  /** `repository` and `file` head the other files of a project, in models that were trained with them. */
  readonly infill:
    | { prefix: number; suffix: number; middle: number; repository?: number; file?: number }
    | undefined;
  /** What the model expects before and after a whole text. */
  readonly opening: readonly number[];
  readonly closing: readonly number[];
  readonly controlTokens = new Map<string, number>();
  /** Tokens that llama.cpp finds in any text, even where control tokens count as plain. */
  readonly userDefinedTokens = new Map<string, number>();
  readonly endTokens = new Set<number>();
  /** Whether there is a token for every byte. */
  readonly spellsBytes: boolean;
  /** The keys of its file, some of which say how text is prepared. */
  readonly metadata: ModelFacts["metadata"];
  readonly #model: Handle;
  readonly #library: Library;
  readonly #bytes = new Map<number, Uint8Array>();

  constructor(library: Library, model: Handle, facts: ModelFacts) {
    const { c } = library;
    this.#library = library;
    this.#model = model;
    const { pointer } = this;
    this.metadata = facts.metadata;
    this.type = c.llama_vocab_type(pointer);
    this.size = c.llama_vocab_n_tokens(pointer);
    const id = (native: number, name: string): number | undefined => {
      const token = native >= 0 ? native : Number(facts.metadata[`tokenizer.ggml.${name}_token_id`]);
      return this.has(token) ? token : undefined;
    };
    this.bos = id(c.llama_vocab_bos(pointer), "bos");
    this.eos = id(c.llama_vocab_eos(pointer), "eos");
    this.separator = id(c.llama_vocab_sep(pointer), "seperator");
    const infill = {
      prefix: c.llama_vocab_fim_pre(pointer),
      suffix: c.llama_vocab_fim_suf(pointer),
      middle: c.llama_vocab_fim_mid(pointer),
    };
    const headings = {
      repository: id(c.llama_vocab_fim_rep(pointer), "fim_rep"),
      file: id(c.llama_vocab_fim_sep(pointer), "fim_sep"),
    };
    this.infill = Object.values(infill).includes(-1) ? undefined : { ...infill, ...headings };

    const wordPiece = this.type === TYPES.wpm;
    const last = wordPiece ? this.separator : c.llama_vocab_get_add_eos(pointer) ? this.eos : undefined;
    const opens = wordPiece || c.llama_vocab_get_add_bos(pointer);
    this.opening = this.bos !== undefined && opens ? [this.bos] : [];
    this.closing = last === undefined ? [] : [last];

    let byteTokens = 0;
    for (let token = 0; token < this.size; token++) {
      const attributes = c.llama_vocab_get_attr(pointer, token);
      if (attributes & (ATTRIBUTES.control | ATTRIBUTES.unknown))
        this.controlTokens.set(this.textOf(token), token);
      else if (attributes & ATTRIBUTES.user_defined) this.userDefinedTokens.set(this.textOf(token), token);
      else if (attributes & ATTRIBUTES.byte) byteTokens++;
      if (c.llama_vocab_is_eog(pointer, token)) this.endTokens.add(token);
    }
    this.spellsBytes = byteTokens >= 256;
    this.controlTokens.delete("");
    this.userDefinedTokens.delete("");
  }

  /** It is part of the model, and is freed with it. */
  get pointer(): Pointer | null {
    return this.#library.c.llama_model_get_vocab(this.#model.pointer);
  }

  has(token: number): boolean {
    return Number.isInteger(token) && token >= 0 && token < this.size;
  }

  /** Native code aborts on a token that it does not have. */
  check(tokens: readonly number[], where: string): void {
    const foreign = tokens.find((token) => !this.has(token));
    if (foreign === undefined) return;
    const range = `this model's token IDs run from 0 to ${this.size - 1}`;
    throw new BerthError("invalid_request", `${where} holds the token ${foreign}, but ${range}.`);
  }

  attributesOf(token: number): number {
    return this.#library.c.llama_vocab_get_attr(this.pointer, token);
  }

  isControl(token: number): boolean {
    return (this.attributesOf(token) & (ATTRIBUTES.control | ATTRIBUTES.unknown)) !== 0;
  }

  /** As the file spells it. */
  textOf(token: number): string {
    return this.#library.c.llama_vocab_get_text(this.pointer, token);
  }

  /** Starts the tokens with BOS if the model wants one and they do not have it yet. */
  open(tokens: number[]): number[] {
    return tokens[0] === this.bos ? tokens : [...this.opening, ...tokens];
  }

  /** Control tokens are spelled out. */
  bytesOf(token: number): Uint8Array {
    const known = this.#bytes.get(token);
    if (known) return known;
    const { llama_token_to_piece: spell } = this.#library.c;
    const bytes = new Uint8Array(Math.abs(spell(this.pointer, token, null, 0, 0, true)));
    if (bytes.length > 0) spell(this.pointer, token, bytes, bytes.length, 0, true);
    this.#bytes.set(token, bytes);
    return bytes;
  }

  decode(tokens: readonly number[]): string {
    return Buffer.concat(tokens.map((token) => this.bytesOf(token))).toString();
  }

  /** One native call, with control tokens as plain text. Some texts crash it: go through a `Tokenizer`. */
  encodeUnguarded(text: string): number[] {
    const { llama_tokenize: tokenize } = this.#library.c;
    const bytes = Buffer.from(text);
    for (let room = bytes.length + 4; ; ) {
      const tokens = new Int32Array(room);
      const count = tokenize(this.pointer, bytes, bytes.length, tokens, room, false, false);
      if (count >= 0) return Array.from(tokens.subarray(0, count));
      room = -count;
    }
  }
}
