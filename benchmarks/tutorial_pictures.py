"""Runs the tutorial's commands, and cuts its pictures from the pages that they write.

    python benchmarks/tutorial_pictures.py

It needs Chromium.
"""

import contextlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from fewview.apps.main import run

DOCS = Path(__file__).resolve().parents[1] / "docs"

with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), sync_playwright() as tools:
    for command in re.findall(r"^fewview (.*)", (DOCS / "tutorial.md").read_text("utf-8"), re.M):
        assert run(shlex.split(command)) == 0
    browser = tools.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page(viewport={"width": 1000, "height": 800})
    for name, file, picture in [
        ("check", "checked/check.html", "img[alt^='One slice']"),
        ("dose", "dose/dose.html", "img[alt^='Errors against']"),
        ("report", "result/report.html", None),
    ]:
        page.goto(Path(file).absolute().as_uri())
        page.wait_for_timeout(1000)
        (page.locator(picture) if picture else page).screenshot(path=DOCS / f"tutorial-{name}.png")
