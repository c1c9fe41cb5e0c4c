"""Headless Chromium, driven through the pipe of its DevTools protocol."""

import json
import os
import signal
import subprocess
from dataclasses import dataclass

from support.commands import tool

_FLAGS = (
    "--headless",
    "--no-sandbox",  # which root, as in a container, cannot have
    "--no-first-run",
    "--disable-gpu",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--remote-debugging-pipe",
)


@dataclass
class Visit:
    requests: list  # beside the page itself
    complaints: list  # all that reached the console


class Browser:
    def __init__(self, profile):
        command = [tool("chromium"), *_FLAGS, f"--user-data-dir={profile}"]
        self._process = subprocess.Popen(
            ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null', "sh", *command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self._unread, self._events, self._number, self._session = b"", [], 0, {}
        tab = self._call("Target.createTarget", url="about:blank")
        self._session = self._call("Target.attachToTarget", flatten=True, **tab)
        for domain in ("Page", "Network", "Log", "Runtime"):
            self._call(f"{domain}.enable")
        size = {"width": 1100, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        self._call("Emulation.setDeviceMetricsOverride", **size)

    def open(self, path):
        self._events = []
        self._call("Page.navigate", url=path.as_uri())
        while not self._seen("Page.loadEventFired"):
            self._events.append(self._next())
        self.value("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")
        urls = [event["request"]["url"] for event in self._seen("Network.requestWillBeSent")]
        return Visit(
            [url for url in urls if url not in (path.as_uri(), "data:,")],
            self._seen("Log.entryAdded", "Runtime.consoleAPICalled", "Runtime.exceptionThrown"),
        )

    def value(self, expression):
        options = {"returnByValue": True, "awaitPromise": True}
        reply = self._call("Runtime.evaluate", expression=expression, **options)
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def each(self, selector, expression):
        """An expression in `e`, for every element that matches."""
        return self.value(f"[...document.querySelectorAll('{selector}')].map(e => {expression})")

    def close(self):
        os.killpg(self._process.pid, signal.SIGKILL)
        self._process.communicate()

    def _seen(self, *methods):
        return [event["params"] for event in self._events if event["method"] in methods]

    def _call(self, method, **params):
        self._number += 1
        request = {"id": self._number, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        self._process.stdin.flush()
        while "id" not in (message := self._next()):
            self._events.append(message)
        assert "error" not in message, message
        return message["result"]

    def _next(self):
        while b"\0" not in self._unread:
            chunk = self._process.stdout.read1()
            assert chunk, "Chromium has ended"
            self._unread += chunk
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)
