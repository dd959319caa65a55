"""Draw the manual's pictures again, by running the pages and the examples that make them.

python docs/pictures.py
"""

import contextlib
import re
import runpy
import shutil
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS / "guide.md", *sorted((DOCS / "tasks").glob("*.md"))]
EXAMPLES = [DOCS.parent / "examples" / "weld_path.py"]

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in PAGES:
            blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
            exec(compile("\n".join(blocks), page, "exec"), {})
        for example in EXAMPLES:
            runpy.run_path(str(example))
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS / "images")
