"""Fetch llama.cpp and a small model, unless they are cached. `make test-model` runs this before its tests."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

REPOSITORY = "HuggingFaceTB/SmolLM2-360M-Instruct"
LLAMA_CPP = "llama.cpp>=9222[build=cpu*]"

CACHE = Path(__file__).parents[2] / ".model"
WEIGHTS = CACHE / f"{REPOSITORY.partition('/')[2]}-Q8_0.gguf"
_CONDA_PREFIX = CACHE / "llama.cpp"


def find_server():
    """The path of `llama-server`, or `None`."""
    return shutil.which("llama-server") or shutil.which("llama-server", path=_CONDA_PREFIX / "bin")


def install_server():
    installer = shutil.which("micromamba") or shutil.which("mamba") or shutil.which("conda") or os.getenv("CONDA_EXE")
    if not installer:
        sys.exit("The tests need llama.cpp. Put `llama-server` on the PATH, or micromamba or conda to install it with.")
    print(f"Installing llama.cpp into {_CONDA_PREFIX}…", flush=True)
    shutil.rmtree(_CONDA_PREFIX, ignore_errors=True)  # What an interrupted installation left.
    options = ["--quiet", "--yes", "--prefix", _CONDA_PREFIX, "--override-channels", "--channel", "conda-forge"]
    if subprocess.run([installer, "create", *options, LLAMA_CPP]).returncode:
        sys.exit(f"{installer} could not install llama.cpp. Install it another way, with `llama-server` on the PATH.")


def fetch_weights():
    # The tests import this module too, and need neither of these.
    from huggingface_hub import snapshot_download

    from tests.model.conversion import CHECKPOINT_FILES, convert

    print(f"Downloading {REPOSITORY}, and converting it to {WEIGHTS}…", flush=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as name:
        folder = Path(name)
        snapshot_download(REPOSITORY, allow_patterns=CHECKPOINT_FILES, local_dir=folder)
        convert(folder, folder / WEIGHTS.name)
        (folder / WEIGHTS.name).rename(WEIGHTS)


if __name__ == "__main__":
    CACHE.mkdir(parents=True, exist_ok=True)
    if not find_server():
        install_server()
    if not WEIGHTS.exists():
        fetch_weights()
