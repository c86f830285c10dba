"""An ordinary FastAPI app: a page, a JSON route, and a WebSocket."""

import secrets

from fastapi import FastAPI, WebSocket
from fastapi.responses import HTMLResponse
from snapshot_restore_py import register_after_restore

# Its links are relative, so it works under /fn/NAME/ and under a host name.
PAGE = """<!doctype html>
<title>FastAPI</title>
<p id="greeting"></p>
<input id="words" placeholder="Type, and press Enter"><p id="echo"></p>
<script>
  fetch("greet/world").then((it) => it.json()).then((it) => (greeting.textContent = it.text));
  const socket = new WebSocket(new URL("shout", location.href.replace("http", "ws")));
  socket.onopen = () => (echo.textContent = "connected");
  socket.onmessage = (event) => (echo.textContent = event.data);
  words.onchange = () => socket.send(words.value);
</script>
"""

app = FastAPI()
state: dict[str, str] = {}


def name_this_clone() -> None:
    """Whatever is set before the snapshot is the same in every clone."""
    state["clone"] = secrets.token_hex(4)


register_after_restore(name_this_clone)


@app.get("/", response_class=HTMLResponse)
async def page() -> str:
    return PAGE


@app.get("/greet/{name}")
async def greet(name: str) -> dict[str, str]:
    return {"text": f"Hello, {name}!", **state}


@app.websocket("/shout")
async def shout(socket: WebSocket) -> None:
    await socket.accept()
    async for words in socket.iter_text():
        await socket.send_text(words.upper())
