"""Films side by side, as a GIF."""

from collections.abc import Sequence
from io import BytesIO

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_CAPTION_HEIGHT, _GAP = 22, 6
_FRAME_MS, _LAST_FRAME_MS = 70, 1500


def side_by_side(films: Sequence[np.ndarray], captions: Sequence[Sequence[str]]) -> bytes:
    """`films` are (frames, height, width, 3), all alike, and each has a caption for every frame."""
    count, height, width = films[0].shape[:3]
    font, images = ImageFont.load_default(13), []
    for index in range(count):
        image = Image.new("RGB", (len(films) * (width + _GAP) - _GAP, height + _CAPTION_HEIGHT), "#dddddd")
        for place, (film, texts) in enumerate(zip(films, captions, strict=True)):
            left = place * (width + _GAP)
            image.paste(Image.fromarray(film[index]), (left, _CAPTION_HEIGHT))
            ImageDraw.Draw(image).text((left + 6, 3), texts[index], "black", font)
        images.append(image.quantize(method=Image.Quantize.FASTOCTREE))
    content, durations = BytesIO(), [*[_FRAME_MS] * (count - 1), _LAST_FRAME_MS]
    images[0].save(content, "GIF", save_all=True, append_images=images[1:], duration=durations, loop=0)
    return content.getvalue()
