"""Make a venv that sees the packages of this one, and so shares its torch. Usage: python layer.py FOLDER

What is installed there comes first on its path, and this venv is left as it is.
"""

import sys
import sysconfig
import venv
from pathlib import Path

folder = Path(sys.argv[1]).absolute()
venv.create(folder, symlinks=sys.platform != "win32")
packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
(packages / "beneath.pth").write_text(f"import site; site.addsitedir({sysconfig.get_path('purelib')!r})\n")
