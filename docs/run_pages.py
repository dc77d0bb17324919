"""Run the code of the manual's pages, to write their printed output and their pictures anew.

Name the pages to run, or none for all of them. A `python` block's output goes into a `text` block
after it. A `py` block is shown and not run.
"""

import contextlib
import io
import os
import re
import sys
from pathlib import Path

DOCS = Path(__file__).parent.resolve()
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]
BLOCK = re.compile(r"(```python\n(.*?)```\n)(?:\n```text\n.*?```\n)?", re.DOTALL)


def with_fresh_output(text: str) -> str:
    """The blocks share their variables, and save their pictures in the working directory."""
    variables: dict[str, object] = {}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[2], variables)
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return block[1] + (f"\n```text\n{output}```\n" if output else "")

    return BLOCK.sub(run, text)


if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "agg"
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        with contextlib.chdir(page.parent):
            page.write_text(with_fresh_output(page.read_text()))
