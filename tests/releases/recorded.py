"""Where the recorded data is, and how to read it."""

import json
from pathlib import Path

V1 = Path(__file__).parent / "v1"


def shown(recording):
    """What the release printed for `stepwell show ID --json`, by id."""
    return json.loads((V1 / recording / "shown.json").read_text())


def histories(recording):
    return sorted(path.stem for path in (V1 / recording / "histories").glob("*.json"))
