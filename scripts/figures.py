"""Make the manual's pictures and printed results, by running each page's own Python examples.

A page's examples run in order, in an empty folder. A `text` block straight after an example is
filled with what it printed. A picture straight after either is saved from pyplot's current figure.
"""

import argparse
import io
import re
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).resolve().parents[1] / "docs"
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\s*^```text\n(?P<printed>.*?)^```\n)?"
    r"(?:\s*^!\[[^]]*\]\((?P<picture>[^)]+)\))?",
    re.MULTILINE | re.DOTALL,
)
DPI = 110


def refresh(page):
    variables = {"__name__": "__main__"}

    def run(example):
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], f"an example of {page.name}", "exec"), variables)
        if example["picture"]:
            save_figure(page.parent / example["picture"])
        plt.close("all")
        if example["printed"] is None:
            return example[0]
        text, (start, end) = example.string, example.span("printed")
        return text[example.start() : start] + printed.getvalue() + text[end : example.end()]

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        page.write_text(EXAMPLE.sub(run, page.read_text("utf-8")), "utf-8")


def save_figure(path):
    """With a palette of 256 colours, which keeps the file small."""
    if not plt.get_fignums():
        raise SystemExit(f"The example before {path.name} draws nothing.")
    plt.savefig(drawn := io.BytesIO(), dpi=DPI)
    image = Image.open(drawn).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
    image.save(path, optimize=True)


def has_results(page):
    examples = EXAMPLE.finditer(page.read_text("utf-8"))
    return any(example["picture"] or example["printed"] is not None for example in examples)


def main():
    pages = {page.stem: page for page in sorted(DOCS.glob("*.md")) if has_results(page)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", help=f"by default all: {', '.join(pages)}")
    names = parser.parse_args().pages or list(pages)
    if unknown := [name for name in names if name not in pages]:
        parser.error(f"there is no page {unknown[0]!r} with a picture or a printed result")
    plt.switch_backend("agg")
    for name in names:
        print(name, flush=True)
        refresh(pages[name])


if __name__ == "__main__":
    main()
