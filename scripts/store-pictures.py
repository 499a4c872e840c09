"""Copy the named demos' pictures into the manual, with a palette that makes them small."""

import shutil
import sys
from pathlib import Path

from PIL import Image

for demo in sys.argv[1:]:
    for path in Path("build/demos").glob(f"{demo}*.png"):
        picture = Image.open(path).convert("RGB")
        picture = picture.quantize(method=Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
        picture.save(f"docs/images/{path.name}", optimize=True)
    if (film := Path(f"build/demos/{demo}.gif")).exists():
        shutil.copy(film, "docs/images")
