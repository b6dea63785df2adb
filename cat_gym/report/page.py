"""A self-contained HTML page of tables and pictures. All text is escaped."""

import base64
import re
from collections.abc import Sequence
from typing import NamedTuple

import jinja2
from markupsafe import Markup

from cat_gym.io.storage import PathLike, write_bytes
from cat_gym.report.tabulation import TextTable

_WITH_INTERVAL = re.compile(r"(\S+) (\[\S+, \S+\])")


class Section(NamedTuple):
    heading: str
    text: str = ""
    tables: Sequence[TextTable] = ()
    pictures: Sequence[bytes] = ()


def _unbroken_figures(cell: str) -> str:
    """On a narrow page an interval goes under its figure, in one piece."""
    found = _WITH_INTERVAL.fullmatch(cell)
    return Markup("<span>{}</span> <span>{}</span>").format(*found.groups()) if found and len(cell) < 40 else cell


def write_page(path: PathLike, title: str, sections: Sequence[Section]) -> None:
    templates = jinja2.Environment(loader=jinja2.PackageLoader("cat_gym.report"), autoescape=True, trim_blocks=True)
    templates.filters["base64"] = lambda data: base64.b64encode(data).decode()
    templates.filters["unbroken_figures"] = _unbroken_figures
    write_bytes(path, templates.get_template("page.html").render(title=title, sections=sections).encode())
