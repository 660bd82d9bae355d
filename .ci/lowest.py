"""Print each requirement of pyproject.toml at its lowest version, as constraints for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
for group in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in group:
        if lowest := re.match(r"([\w-]+)>=([\d.]+)", requirement):
            print(f"{lowest[1]}=={lowest[2]}")
