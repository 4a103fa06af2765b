"""Print the lowest version of each requirement, and of those for the web and for clusters, as pins for pip."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    for requirement in (*project["dependencies"], *extras["web"], *extras["cluster"]):
        print(re.sub(r">=([0-9.]+)(,<[0-9.]+)?", r"==\1", requirement))
