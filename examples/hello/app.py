"""The smallest function."""

from typing import Any


def handler(event: dict[str, Any], context: object) -> dict[str, str]:
    return {"greeting": f"Hello, {event.get('name', 'world')}!"}
