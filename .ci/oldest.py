"""Prints the requirements of `make test-oldest`.

The library's dependencies, optional ones included, are pinned to their lowest stated versions. The tools of the tests
lose their bounds, so that pip can take whichever releases go with those.
"""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
(everything,) = extras["all"]
optional = [line for extra in everything.partition("[")[2].rstrip("]").split(",") for line in extras[extra]]
for requirement in project["dependencies"] + optional:
    print(requirement.replace(">=", "==", 1))
for tool in extras["test"]:
    if not tool.startswith(project["name"]):
        print(tool.partition(">=")[0])
