"""Shrinks a base64-encoded image with Pillow, and returns it as a JPEG."""

import base64
import io
from typing import Any

from PIL import Image


def handler(event: dict[str, Any], context: object) -> dict[str, Any]:
    with Image.open(io.BytesIO(base64.b64decode(event["image"]))) as original:
        image = original.convert("RGB")
    size = event.get("size", 64)
    image.thumbnail((size, size))
    encoded = io.BytesIO()
    image.save(encoded, "JPEG")
    return {
        "width": image.width,
        "height": image.height,
        "jpeg": base64.b64encode(encoded.getvalue()).decode(),
    }
