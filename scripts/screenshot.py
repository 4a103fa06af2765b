"""Take the README's picture of the web page. It needs Chromium, and the [dev] extra.

python -m scripts.screenshot docs/screenshot.png
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlencode

from playwright.sync_api import sync_playwright

_MUSIC = Path(__file__).parent.parent / "examples/music"
_TUNE = "E4 E4 F4 G4 G4 F4 E4 D4 C4 C4 D4 E4"


def main(picture: Path) -> None:
    command = [sys.executable, "-m", "melodyhmm", "serve", f"collection={_MUSIC}", "port=0", "index=null", "marks=null"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server, sync_playwright() as playwright:
        try:
            address = next(found[0] for line in server.stderr or () if (found := re.search(r"http://\S+", line)))
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(viewport={"width": 920, "height": 1040})
            page.goto(f"{address}/?{urlencode({'notes': _TUNE})}")
            page.locator("#hits img").first.evaluate("picture => picture.decode()", timeout=300_000)
            page.screenshot(path=picture)
        finally:
            server.terminate()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
