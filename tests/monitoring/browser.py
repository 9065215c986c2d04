"""Headless Chromium that talks to loopback and nothing else."""

import os
from contextlib import contextmanager
from unittest import mock

from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

from tests.rig.net import PATIENCE
from tests.tools import require

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--hide-scrollbars",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class Browser(webdriver.Chrome):
    def visit(self, port, width=1200, height=900, scheme="light", scale=1):
        screen = {"width": width, "height": height, "deviceScaleFactor": scale, "mobile": False}
        self.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})
        self.get("about:blank")
        self.get_log("browser")  # Empties it of the last page's complaints.
        self.get(f"http://127.0.0.1:{port}/")
        self.wait(lambda: self.texts("#state") != ["Loading"])

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map((e) => e.textContent)"
        return self.execute_script(script, selector)

    def wait(self, condition):
        WebDriverWait(self, PATIENCE, poll_frequency=0.1).until(lambda _: condition())


@contextmanager
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = require("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in FLAGS + (["--no-sandbox"] if os.geteuid() == 0 else []):
        options.add_argument(flag)
    # With the driver's path given, selenium downloads nothing.
    service = webdriver.ChromeService(require("chromedriver"))
    with mock.patch.dict(os.environ, no_proxy="localhost,127.0.0.1"):
        browser = Browser(options, service)
    with browser:
        yield browser
