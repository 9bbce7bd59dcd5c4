"""Writes tiny checkpoints, and what transformers makes of them: make_checkpoints.py JOB_JSON OUT_DIR.

The job names the texts, the real vocabularies and the folders of real checkpoints. Each checkpoint gets a file
NAME.json in OUT_DIR, with its folder, its tokens for each text, and its log-probabilities, vectors or scores.
"""

import json
import shutil
import sys
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any

import peft
import safetensors.torch
import sentence_transformers
import torch
import transformers as hf
from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers, processors
from transformers.tokenization_utils_base import generate_merges

JOB = json.loads(Path(sys.argv[1]).read_text())
OUT = Path(sys.argv[2])
TEXTS: list[str] = JOB["texts"]
CONTROL = 3
LLAMA_3_WORDS = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}"
    r"| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
)
SIZES = {
    "hidden_size": 64,
    "intermediate_size": 96,
    "num_hidden_layers": 4,
    "num_attention_heads": 4,
    "max_position_embeddings": 512,
}
DECODER = {**SIZES, "num_key_value_heads": 2, "head_dim": 32}
EXPERTS = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32}
HYBRID = {
    **DECODER,
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 6,
    "linear_key_head_dim": 32,
    "linear_value_head_dim": 32,
    "rope_parameters": {"rope_theta": 1e7, "mrope_section": [2, 1, 1], "partial_rotary_factor": 0.25},
}
SMALL_EYES = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}


def tokenizer_of(name: str, kind: Any) -> Any:
    """A tokenizer of transformers' own class for the family, around a real vocabulary."""
    found = json.loads(Path(JOB["vocabularies"][name]).read_text())
    vocab = {text: token for token, text in enumerate(found["tokens"])}
    merges = [tuple(merge.split(" ")) for merge in found.get("merges", [])]
    tokenizer = kind(vocab=vocab, merges=merges or generate_merges(vocab))
    controls = [text for text, role in zip(found["tokens"], found["types"], strict=True) if role == CONTROL]
    tokenizer.add_tokens(controls, special_tokens=True)
    return tokenizer


def llama_3_tokenizer(vocab: dict[str, int], merges: list[tuple[str, str]]) -> Any:
    inner = Tokenizer(models.BPE(vocab, merges, ignore_merges=True))
    words = pre_tokenizers.Split(Regex(LLAMA_3_WORDS), "isolated")
    inner.pre_tokenizer = pre_tokenizers.Sequence([words, pre_tokenizers.ByteLevel(False, use_regex=False)])
    inner.decoder = decoders.ByteLevel()
    start = "<|begin_of_text|>"
    inner.post_processor = processors.TemplateProcessing(f"{start} $A", special_tokens=[(start, vocab[start])])
    return hf.PreTrainedTokenizerFast(tokenizer_object=inner, bos_token=start, eos_token="<|end_of_text|>")


def shaken(model: Any) -> Any:
    """Fresh models have norms of 1, biases of 0 and attention that is nearly even, which would hide mistakes."""
    torch.manual_seed(1)
    for name, weights in model.named_parameters():
        is_matrix = weights.ndim > 1 and "conv1d" not in name
        weights.data += torch.randn_like(weights) * (weights.shape[-1] ** -0.5 if is_matrix else 0.3)
    return model.eval()


def texts_for(folder: Path | str) -> list[str]:
    """SentencePiece joins Korean letters, and kana with their marks. Its port in `tokenizers` often does not."""
    is_unigram = isinstance(Tokenizer.from_file(f"{folder}/tokenizer.json").model, models.Unigram)
    return [unicodedata.normalize("NFKC", text) for text in TEXTS] if is_unigram else TEXTS


def record(name: str, folder: Path | str, **results: Any) -> None:
    # transformers 5 rebuilds some tokenizers from their class, and so loses SmolLM2's cut before each digit.
    tokenizer = Tokenizer.from_file(f"{folder}/tokenizer.json")
    tokenizer.no_padding()
    tokenizer.no_truncation()
    tokens = [tokenizer.encode(text).ids for text in texts_for(folder)]
    (OUT / f"{name}.json").write_text(json.dumps({"folder": str(folder), "tokens": tokens, **results}))


def next_tokens(model: Any, tokenizer: Any) -> list[dict[str, Any]]:
    found = []
    for text in [TEXTS[0], " ".join(TEXTS[:3])]:
        prompt = tokenizer(text)["input_ids"]
        logits = model(input_ids=torch.tensor([prompt]), logits_to_keep=1).logits[0, -1]
        found.append({"prompt": prompt, "logprobs": logits.log_softmax(-1).topk(10).values.tolist()})
    return found


def expect_text(name: str, folder: Path | str, kind: Any = hf.AutoModelForCausalLM) -> None:
    tokenizer = hf.AutoTokenizer.from_pretrained(folder)
    model = kind.from_pretrained(folder, dtype=torch.float32)
    record(name, folder, next=next_tokens(model, tokenizer))


def expect_vectors(name: str, folder: Path | str) -> None:
    model = sentence_transformers.SentenceTransformer(str(folder))
    vectors = model.encode(texts_for(folder), normalize_embeddings=True).tolist()
    record(name, folder, vectors=vectors)


def expect_scores(name: str, folder: Path | str) -> None:
    tokenizer = hf.AutoTokenizer.from_pretrained(folder)
    model = hf.AutoModelForSequenceClassification.from_pretrained(folder)
    pairs = [tokenizer(JOB["query"], text, return_tensors="pt") for text in texts_for(folder)]
    scores = [model(**pair).logits.item() for pair in pairs]
    record(name, folder, scores=scores)


def save(name: str, model: Any, tokenizer: Any, dtype: Any = torch.float32, **options: Any) -> Path:
    shaken(model).to(dtype).save_pretrained(OUT / name, **options)
    tokenizer.save_pretrained(OUT / name)
    return OUT / name


def decoder(name: str, kind: Any, tokenizer: Any, settings: dict[str, Any], **options: Any) -> None:
    config = kind(vocab_size=len(tokenizer) + 3, **settings)
    expect_text(name, save(name, hf.AutoModelForCausalLM.from_config(config), tokenizer, **options))


def with_images(name: str, config: Any, tokenizer: Any) -> None:
    kind = hf.AutoModelForImageTextToText
    expect_text(name, save(name, kind.from_config(config), tokenizer), kind)


def adapter(name: str, base: str, **settings: Any) -> None:
    model = hf.AutoModelForCausalLM.from_pretrained(OUT / base, dtype=torch.float32)
    config = peft.LoraConfig(r=4, lora_alpha=2, init_lora_weights=False, **settings)
    tuned = peft.get_peft_model(model, config).eval()
    tuned.save_pretrained(OUT / name)
    tokenizer = hf.AutoTokenizer.from_pretrained(OUT / base)
    record(name, OUT / base, adapter=str(OUT / name), next=next_tokens(tuned, tokenizer))


def embedder(name: str, model: Any, tokenizer: Any, pooling: str) -> None:
    modules = sentence_transformers.sentence_transformer.modules
    encoder = modules.Transformer(str(save(f"{name}-encoder", model, tokenizer)))
    steps = [encoder, modules.Pooling(SIZES["hidden_size"], pooling), modules.Normalize()]
    sentence_transformers.SentenceTransformer(modules=steps).save(str(OUT / name), create_model_card=False)
    expect_vectors(name, OUT / name)


def make_llamas() -> None:
    llama_3 = tokenizer_of("llama-bpe", llama_3_tokenizer)
    stretched = {"factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}
    rope = {"rope_type": "llama3", "rope_theta": 5e5, "original_max_position_embeddings": 64, **stretched}
    settings = {**DECODER, "rope_parameters": rope, "attention_bias": True}
    decoder("llama-3", hf.LlamaConfig, llama_3, settings, max_shard_size="200KB")
    pieces = tokenizer_of("llama-spm", hf.LlamaTokenizer)
    decoder("mistral-f16", hf.MistralConfig, pieces, DECODER, dtype=torch.float16)
    decoder("mixtral", hf.MixtralConfig, pieces, {**DECODER, "num_local_experts": 4})
    adapter("llama-lora", "llama-3", target_modules="all-linear", use_rslora=True, alpha_pattern={"k_proj": 5})


def make_qwens() -> None:
    qwen = tokenizer_of("qwen2", hf.Qwen2Tokenizer)
    yarn = {"rope_type": "yarn", "rope_theta": 1e6, "factor": 4.0, "original_max_position_embeddings": 128}
    settings = {**SIZES, "num_key_value_heads": 2, "rope_parameters": yarn, "tie_word_embeddings": True}
    decoder("qwen2-yarn", hf.Qwen2Config, qwen, settings)
    decoder("qwen3-bf16", hf.Qwen3Config, qwen, DECODER, dtype=torch.bfloat16)
    mixture = {**DECODER, **EXPERTS, "norm_topk_prob": True}
    decoder("qwen3-moe", hf.Qwen3MoeConfig, qwen, mixture)
    decoder("qwen3-moe-fused", hf.Qwen3MoeConfig, qwen, mixture, save_original_format=False)
    embedder("qwen3-embedder", hf.Qwen3Model(hf.Qwen3Config(vocab_size=len(qwen), **DECODER)), qwen, "lasttoken")


def make_hybrids() -> None:
    qwen = tokenizer_of("qwen35", hf.Qwen3_5Tokenizer)
    decoder("qwen3.5", hf.Qwen3_5TextConfig, qwen, HYBRID)
    adapter("qwen3.5-lora", "qwen3.5", target_modules="all-linear")
    text = {**HYBRID, **EXPERTS, "shared_expert_intermediate_size": 32, "vocab_size": len(qwen)}
    eyes = {"depth": 1, "hidden_size": 32, "intermediate_size": 32, "num_heads": 2, "out_hidden_size": 64}
    with_images("qwen3.5-moe", hf.Qwen3_5MoeConfig(text_config=text, vision_config=eyes), qwen)


def make_draft_head() -> None:
    """transformers writes no draft head and ignores one, so a copy of a layer stands for it."""
    folder = shutil.copytree(OUT / "qwen3.5", OUT / "qwen3.5-draft-head", dirs_exist_ok=True)
    tensors = safetensors.torch.load_file(folder / "model.safetensors")
    width = SIZES["hidden_size"]
    layer = {name.split(".3.")[1]: weights for name, weights in tensors.items() if ".3." in name}
    head = {f"mtp.layers.0.{name}": weights.clone() for name, weights in layer.items()}
    head |= {
        f"mtp.{name}.weight": torch.randn(width) for name in ["norm", "pre_fc_norm_embedding", "pre_fc_norm_hidden"]
    }
    head["mtp.fc.weight"] = torch.randn(width, 2 * width)
    safetensors.torch.save_file(tensors | head, folder / "model.safetensors", {"format": "pt"})
    expect_text("qwen3.5-draft-head", folder)


def make_gemmas() -> None:
    gemma = tokenizer_of("gemma-4", hf.GemmaTokenizer)
    window = {**DECODER, "sliding_window": 8, "layer_types": ["sliding_attention", "full_attention"] * 2}
    decoder("gemma-3", hf.Gemma3TextConfig, gemma, window)
    rope = {
        "full_attention": {"rope_type": "linear", "factor": 8.0, "rope_theta": 1e6},
        "sliding_attention": {"rope_type": "default", "rope_theta": 1e4},
    }
    text = {**window, "vocab_size": len(gemma), "rope_parameters": rope, "query_pre_attn_scalar": 32}
    with_images("gemma-3-images", hf.Gemma3Config(text_config=text, vision_config=SMALL_EYES), gemma)


def make_encoders() -> None:
    words = hf.AutoTokenizer.from_pretrained(JOB["real"]["minilm"])
    cased = hf.BertTokenizer(vocab=words.get_vocab(), do_lower_case=False)
    bert = hf.BertConfig(vocab_size=len(words), num_labels=1, **SIZES)
    embedder("bert-cased", hf.BertModel(bert), cased, "cls")
    expect_scores("bert-ranker", save("bert-ranker", hf.BertForSequenceClassification(bert), words))
    pieces = hf.XLMRobertaTokenizer.from_pretrained(JOB["real"]["multilingual"])
    roberta = hf.XLMRobertaConfig(vocab_size=len(pieces), type_vocab_size=1, num_labels=1, **SIZES)
    embedder("xlm-roberta", hf.XLMRobertaModel(roberta), pieces, "mean")
    ranker = hf.XLMRobertaForSequenceClassification(roberta)
    expect_scores("xlm-roberta-ranker", save("xlm-roberta-ranker", ranker, pieces))


def expect_real() -> None:
    expect_text("smollm2", JOB["real"]["smollm2"])
    expect_vectors("minilm", JOB["real"]["minilm"])
    expect_vectors("multilingual", JOB["real"]["multilingual"])
    expect_scores("ms-marco", JOB["real"]["ms-marco"])


GROUPS: list[Callable[[], None]] = [
    expect_real,
    make_llamas,
    make_qwens,
    make_hybrids,
    make_draft_head,
    make_gemmas,
    make_encoders,
]
torch.set_grad_enabled(False)
for group in GROUPS:
    # An interrupted run goes on where it stopped.
    done = OUT / f"{group.__name__}.done"
    if not done.exists():
        group()
        done.touch()
