"""Runs the manual's examples and the demos, and puts their output beside them.

Sphinx loads it as an extension, so the built manual shows what each example printed in that very
build. ``make outputs`` runs it as a script. That refreshes the output which is kept in the pages
for readers of the source, and records the demos, which take minutes and need Torch and Qiskit.
"""

from __future__ import annotations

import contextlib
import io
import logging
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parent
DEMOS, RECORDED = sorted(DOCS.parent.glob("demos/*.py")), DOCS / "recorded"
# The example of qjit.md needs Catalyst, and runs in an environment of its own.
PAGES = [DOCS.parent / "README.md", *sorted(set(DOCS.glob("*.md")) - {DOCS / "qjit.md"})]

_EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(?:\n```output\n.*?```\n)?", re.DOTALL)


def with_outputs(page: str) -> str:
    """The page after running its examples in order, each followed by what it printed."""
    names: dict[str, Any] = {}

    def run(example: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example[2], names)
        text = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return example[1] + (f"\n```output\n{text}```\n" if text else "")

    return _EXAMPLE.sub(run, page)


def demo_page(demo: Path) -> str:
    """A demo's cells as Markdown, with its recorded output and plot before the conclusion."""
    parts = []
    for cell in demo.read_text().split("# %%")[1:]:
        kind, _, body = cell.partition("\n")
        is_text = "markdown" in kind
        parts.append(
            re.sub(r"(?m)^# ?", "", body) if is_text else f"```python\n{body.strip()}\n```"
        )
    output = (RECORDED / f"{demo.stem}.txt").read_text()
    results = (
        f"## Output\n\nFrom `python demos/{demo.name}`:\n\n```output\n{output}```\n\n"
        f"![The plot that the demo saves](../recorded/{demo.stem}.png)\n\n## Conclusion"
    )
    return "\n\n".join(parts).replace("## Conclusion", results)


def _write_demo_pages(app: Any) -> None:
    (DOCS / "demos").mkdir(exist_ok=True)
    for demo in DEMOS:
        (DOCS / "demos" / f"{demo.stem}.md").write_text(demo_page(demo))


def _run_page(app: Any, name: str, source: list[str]) -> None:
    if DOCS / f"{name}.md" in PAGES:
        # A page that needs a plug-in keeps its stored output where the plug-in is missing.
        with contextlib.suppress(ModuleNotFoundError):
            source[0] = with_outputs(source[0])


def setup(app: Any) -> None:
    logging.getLogger("pennylane_qndm").setLevel(logging.WARNING)  # Sphinx would print every job
    app.connect("builder-inited", _write_demo_pages)
    app.connect("source-read", _run_page)


def _record(demo: Path) -> None:
    environment = {**os.environ, "MPLBACKEND": "Agg"}
    printed = subprocess.check_output([sys.executable, demo], env=environment, text=True)
    (RECORDED / f"{demo.stem}.txt").write_text(printed)
    shutil.copy(demo.parent / "plots" / f"{demo.stem}.png", RECORDED)


if __name__ == "__main__":  # with names as arguments, only those pages and demos
    for path in (*PAGES, *DEMOS):
        if path.stem in sys.argv[1:] or len(sys.argv) == 1:
            print(f"Running {path.name}", flush=True)
            _record(path) if path in DEMOS else path.write_text(with_outputs(path.read_text()))
