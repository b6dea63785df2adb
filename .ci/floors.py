"""Print a pin at the floor of each requirement: `floors.py setup.cfg [constraints.txt]`. A constraint's pin is kept."""

import configparser
import re
import sys
from pathlib import Path

config = configparser.ConfigParser()
config.read(sys.argv[1], encoding="utf-8")
kept = dict(line.split("==") for path in sys.argv[2:] for line in Path(path).read_text("utf-8").split())
extras = [lines for extra, lines in config["options.extras_require"].items() if extra != "dev"]
for requirement in "\n".join([config["options"]["install_requires"], *extras]).split():
    if not (found := re.match(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement)):
        sys.exit(f"{requirement} has no floor: write it as NAME>=VERSION")
    name, floor = found.groups()
    if name in kept:
        print(f"{name} stays at {kept[name]}: its floor, {floor}, is not tested", file=sys.stderr)
    print(f"{name}=={kept.get(name, floor)}")
