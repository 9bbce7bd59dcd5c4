"""Makes the models that the engine tests run: make_models.py OUT_DIR.

The projector and the diffusion pipeline have seeded random weights, so they prove the plumbing and
nothing about quality.
"""

import sys
import zipfile
from pathlib import Path

import diffusers
import gguf
import numpy as np
import torch
import transformers
from PIL import Image


def make_projector(out: Path) -> None:
    width, text_width, image, patch = 32, 576, 32, 8
    writer = gguf.GGUFWriter(out, "clip")
    writer.add_bool("clip.has_vision_encoder", True)
    writer.add_bool("clip.use_gelu", True)
    writer.add_string("clip.projector_type", "mlp")
    sizes = {
        "image_size": image,
        "patch_size": patch,
        "embedding_length": width,
        "feed_forward_length": 2 * width,
        "projection_dim": text_width,
        "block_count": 2,
        "attention.head_count": 2,
    }
    for key, size in sizes.items():
        writer.add_uint32(f"clip.vision.{key}", size)
    writer.add_float32("clip.vision.attention.layer_norm_epsilon", 1e-5)
    writer.add_array("clip.vision.image_mean", [0.5] * 3)
    writer.add_array("clip.vision.image_std", [0.5] * 3)

    shapes: dict[str, tuple[int, ...]] = {
        "v.class_embd": (width,),
        "v.patch_embd.weight": (width, 3, patch, patch),
        "v.position_embd.weight": ((image // patch) ** 2 + 1, width),
    }
    layers: dict[str, tuple[int, ...]] = {"mm.0": (text_width, width), "mm.2": (text_width, text_width)}
    for block in ("v.blk.0", "v.blk.1"):
        layers |= {f"{block}.attn_{name}": (width, width) for name in ("q", "k", "v", "out")}
        layers |= {f"{block}.ln1": (width,), f"{block}.ln2": (width,)}
        layers |= {f"{block}.ffn_up": (2 * width, width), f"{block}.ffn_down": (width, 2 * width)}
    for name, shape in layers.items():
        shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    random = np.random.default_rng(1)
    for name, shape in shapes.items():
        writer.add_tensor(name, random.normal(0, 0.1, shape).astype(np.float32))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def make_pipeline(out: Path) -> None:
    torch.manual_seed(1)
    letters = "abcdefghijklmnopqrstuvwxyz"
    tokens = ["<|startoftext|>", "<|endoftext|>", *letters, *(f"{letter}</w>" for letter in letters)]
    text = transformers.CLIPTextConfig(
        vocab_size=len(tokens),
        hidden_size=32,
        intermediate_size=32,
        num_hidden_layers=1,
        num_attention_heads=2,
        bos_token_id=0,
        eos_token_id=1,
        pad_token_id=1,
    )
    diffusers.StableDiffusionPipeline(
        unet=diffusers.UNet2DConditionModel(
            sample_size=16,
            block_out_channels=(32, 32),
            layers_per_block=1,
            down_block_types=("DownBlock2D", "CrossAttnDownBlock2D"),
            up_block_types=("CrossAttnUpBlock2D", "UpBlock2D"),
            cross_attention_dim=32,
        ),
        vae=diffusers.AutoencoderKL(
            block_out_channels=(32,) * 4,
            down_block_types=("DownEncoderBlock2D",) * 4,
            up_block_types=("UpDecoderBlock2D",) * 4,
        ),
        text_encoder=transformers.CLIPTextModel(text),
        tokenizer=transformers.CLIPTokenizer(
            vocab={token: index for index, token in enumerate(tokens)}, merges=[], model_max_length=77
        ),
        scheduler=diffusers.DDIMScheduler(steps_offset=1, clip_sample=False),
        safety_checker=None,
        feature_extractor=None,
        requires_safety_checker=False,
    ).save_pretrained(out)


def make_dduf(pipeline: Path, out: Path) -> None:
    with zipfile.ZipFile(out, "w", zipfile.ZIP_STORED) as archive:
        for path in sorted(pipeline.rglob("*.*")):
            with archive.open(str(path.relative_to(pipeline)), "w", force_zip64=True) as entry:
                entry.write(path.read_bytes())


def main() -> None:
    out = Path(sys.argv[1])
    out.mkdir(parents=True, exist_ok=True)
    make_projector(out / "mmproj.gguf")
    Image.radial_gradient("L").convert("RGB").save(out / "picture.png")
    make_pipeline(out / "diffusers")
    make_dduf(out / "diffusers", out / "tiny.dduf")


if __name__ == "__main__":
    main()
