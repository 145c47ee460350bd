"""The README's chart."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

CHART = Path(__file__).parent.parent / "docs" / "images" / "speed.png"
_OURS, _THEIRS = "#0b6e5f", "#b4bcc4"


def draw(rates: Mapping[str, Sequence[float]]) -> None:
    labels = sorted(rates, key=lambda label: median(rates[label]))
    figure = Figure(figsize=(7.5, 3.4), layout="constrained")
    axes = figure.subplots()
    for label in labels:
        middle, least, most = median(rates[label]), min(rates[label]), max(rates[label])
        axes.barh(label, middle, height=0.65, color=_OURS if label.startswith("Stepwell") else _THEIRS)
        axes.hlines(label, least, most, color="#222", linewidth=1)
        axes.annotate(f"{middle:.0f}", (most, labels.index(label)), (5, 0), textcoords="offset points", va="center")
    axes.set_title("Five-step orders a second: the median and the range of five rounds", loc="left", fontsize=11)
    axes.set_xlabel("The floor writes nothing. DBOS and LangGraph run without Temporal.", color="#555")
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(x=0.08)
    figure.savefig(CHART, dpi=130)
