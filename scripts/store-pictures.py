"""Copy the named demos' pictures into the manual, with a palette that makes them small."""

import shutil
import sys
from pathlib import Path

from PIL import Image

for demo in sys.argv[1:]:
    picture = Image.open(f"build/demos/{demo}.png").convert("RGB")
    picture = picture.quantize(method=Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    picture.save(f"docs/images/{demo}.png", optimize=True)
    if (film := Path(f"build/demos/{demo}.gif")).exists():
        shutil.copy(film, "docs/images")
