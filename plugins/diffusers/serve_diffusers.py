"""Serves one diffusers pipeline on a Unix socket.

GET /health answers once the pipeline is loaded. POST /images takes the SDK's ImageRequest, and
answers with its ImageParts as server-sent events.
"""

import argparse
import base64
import inspect
import io
import json
import re
import secrets
import select
import socketserver
import sys
import threading
import traceback
import zipfile
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any, ClassVar

import diffusers
import torch

Json = dict[str, Any]

DDUF_ENTRY = re.compile(r"(\w[\w.-]*/)?\w[\w.-]*\.(json|safetensors|model|txt|jinja)")
# These families give black images in float16, or were trained in bfloat16.
BFLOAT_FAMILIES = re.compile(r"Flux|Qwen|Sana|Lumina|HiDream|ZImage|CogView|Chroma|StableDiffusion3")
SETTINGS = {"negativePrompt": "negative_prompt", "steps": "num_inference_steps", "guidanceScale": "guidance_scale"}


class RefusalError(Exception):
    """The model or the request is at fault, and the message says how."""


def unpack_dduf(archive_path: Path, target: Path) -> Path:
    """diffusers no longer reads DDUF, which is a pipeline's folder in an uncompressed zip."""
    with zipfile.ZipFile(archive_path) as archive:
        entries = [entry for entry in archive.infolist() if not entry.is_dir()]
        for entry in entries:
            if not DDUF_ENTRY.fullmatch(entry.filename) or entry.compress_type != zipfile.ZIP_STORED:
                raise RefusalError(f"A DDUF file may not hold {entry.filename!r}, or anything compressed.")
        if sum(entry.file_size for entry in entries) > archive_path.stat().st_size:
            raise RefusalError("The DDUF file claims more bytes than it has.")
        archive.extractall(target, entries)
    return target


def pipeline_class_name(folder: Path) -> str:
    """model_index.json names modules to import, so it may name only those of the two libraries."""
    index = json.loads((folder / "model_index.json").read_text(encoding="utf-8"))
    name = index.get("_class_name")
    if not isinstance(name, str):
        raise RefusalError("This pipeline is custom code, and Berth never runs code from a model.")
    for part, value in index.items():
        library = value[0] if isinstance(value, list) and len(value) == 2 else None
        if not isinstance(library, str) or library in ("diffusers", "transformers"):
            continue
        if not (library.isidentifier() and hasattr(diffusers.pipelines, library)):
            raise RefusalError(f"The pipeline's {part} needs {library!r}, and Berth never runs code from a model.")
    return name


def weights_variant(folder: Path) -> str | None:
    """A folder may hold only `model.fp16.safetensors` and the like, which must be asked for by name."""
    names = [path.name for path in folder.glob("*/*.safetensors")]
    return next((variant for variant in ("fp16", "bf16") if any(f".{variant}" in name for name in names)), None)


def load_pipeline(arguments: argparse.Namespace) -> Any:
    folder = arguments.pipeline
    if folder.is_file():
        folder = unpack_dduf(folder, arguments.scratch)
    found = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    device = arguments.device or found
    half = "bfloat16" if BFLOAT_FAMILIES.search(pipeline_class_name(folder)) else "float16"
    dtype = arguments.dtype or ("float32" if device == "cpu" else half)
    pipeline = diffusers.DiffusionPipeline.from_pretrained(
        folder,
        torch_dtype=getattr(torch, dtype),
        variant=weights_variant(folder),
        use_safetensors=True,
        local_files_only=True,
    )
    pipeline.set_progress_bar_config(disable=True)
    if arguments.cpu_offload and device != "cpu":
        pipeline.enable_model_cpu_offload(device=device)
    else:
        pipeline.to(device)
    print(f"Loaded {type(pipeline).__name__} on {device} in {dtype}", file=sys.stderr)
    return pipeline


def call_arguments(pipeline: Any, request: Json) -> Json:
    arguments = {name: request[name] for name in ("prompt", "width", "height")}
    arguments |= {ours: request[theirs] for theirs, ours in SETTINGS.items() if theirs in request}
    accepted = inspect.signature(pipeline.__call__).parameters
    for name in arguments:
        if name not in accepted:
            raise RefusalError(f"{type(pipeline).__name__} takes no {name}.")
    return arguments


def check_length(pipeline: Any, text: str) -> None:
    """A pipeline drops the end of a long prompt. Of several text encoders, the last one reads the most."""
    tokenizers = [getattr(pipeline, name, None) for name in ("tokenizer_3", "tokenizer_2", "tokenizer")]
    tokenizer: Any = next((found for found in tokenizers if hasattr(found, "model_max_length")), None)
    if tokenizer is None:
        return
    declared = inspect.signature(pipeline.__call__).parameters.get("max_sequence_length")
    limit = declared.default if declared and isinstance(declared.default, int) else tokenizer.model_max_length
    length = len(tokenizer(text, verbose=False).input_ids)
    if length > limit:
        raise RefusalError(f"The prompt has {length} tokens, and this model reads only {limit}. Shorten it.")


def draw(pipeline: Any, request: Json, send: Callable[[Json], None]) -> None:
    arguments = call_arguments(pipeline, request)
    for text in (request["prompt"], request.get("negativePrompt", "")):
        check_length(pipeline, text)
    first_seed = request.get("seed", secrets.randbelow(2**31))
    count, size = request["count"], (request["width"], request["height"])
    done = 0

    def on_step(running: Any, _step: int, _timestep: object, tensors: Json) -> Json:
        nonlocal done
        done += 1
        steps = getattr(running, "num_timesteps", None) or len(running.scheduler.timesteps)
        send({"type": "progress", "step": done, "totalSteps": max(done, steps * count)})
        return tensors

    if "callback_on_step_end" in inspect.signature(pipeline.__call__).parameters:
        arguments["callback_on_step_end"] = on_step
    for seed in range(first_seed, first_seed + count):
        # A generator on the CPU gives the same noise on every device.
        image = pipeline(**arguments, generator=torch.Generator("cpu").manual_seed(seed)).images[0]
        if image.size != size:
            raise RefusalError(f"This model cannot draw {size[0]}x{size[1]}. Try {image.width}x{image.height}.")
        png = io.BytesIO()
        image.save(png, "PNG")
        send({"type": "image", "png": base64.b64encode(png.getvalue()).decode(), "seed": seed})


class Handler(BaseHTTPRequestHandler):
    pipeline: ClassVar[Any]
    # A pipeline keeps the state of its current image.
    turn = threading.Lock()

    def log_message(self, *_: object) -> None:
        """Berth logs each request itself."""

    def do_GET(self) -> None:
        self.send_response(200)
        self.end_headers()

    def do_POST(self) -> None:
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.send_response(200)
        self.send_header("Content-Type", "text/event-stream")
        self.end_headers()
        try:
            with self.turn:
                # The caller sends nothing more, so a socket with something to read has been closed.
                if not select.select([self.connection], [], [], 0)[0]:
                    draw(self.pipeline, request, self._send)
            self.wfile.write(b"data: [DONE]\n\n")
        except ConnectionError:
            pass  # The caller left, and failing to tell it of a step has ended the image.
        except (RefusalError, ValueError) as error:
            self._send({"error": {"message": str(error), "code": 400}})
        except Exception as error:
            traceback.print_exc()
            self._send({"error": {"message": f"{type(error).__name__}: {error}", "code": 500}})

    def _send(self, event: Json) -> None:
        self.wfile.write(f"data: {json.dumps(event)}\n\n".encode())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("socket")
    parser.add_argument("pipeline", type=Path, help="a DDUF file or a folder")
    parser.add_argument("scratch", type=Path, help="where to unpack a DDUF file")
    parser.add_argument("--device")
    parser.add_argument("--dtype")
    parser.add_argument("--cpu-offload", action="store_true")
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    if arguments.threads:
        torch.set_num_threads(arguments.threads)
    Handler.pipeline = load_pipeline(arguments)
    listener = socketserver.ThreadingUnixStreamServer
    listener.request_queue_size = 128
    listener(arguments.socket, Handler).serve_forever()


if __name__ == "__main__":
    main()
