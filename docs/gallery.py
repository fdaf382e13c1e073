"""Copy the front page's pictures from the pages of a built manual: `make gallery`."""

import base64
import json
from pathlib import Path

DOCS = Path(__file__).parent
PICTURES = {
    "centiles": ("recipes", 0),
    "survival": ("recipes", 5),
    "levels": ("recipes", 8),
    "contour": ("recipes", 10),
    "adjustment": ("recipes", 11),
    "roses": ("figures", 4),
}

for name, (page, number) in PICTURES.items():
    notebook = json.loads((DOCS.parent / f"build/jupyter_execute/{page}.ipynb").read_text("utf-8"))
    outputs = [
        each.get("data", {}) for cell in notebook["cells"] for each in cell.get("outputs", [])
    ]
    figures = [each["image/png"] for each in outputs if "image/png" in each]
    (DOCS / f"gallery/{name}.png").write_bytes(base64.b64decode(figures[number]))
