"""A self-contained HTML page of tables and pictures. All text is escaped."""

import base64
from collections.abc import Sequence
from typing import NamedTuple

import jinja2

from cat_gym.io.storage import PathLike, write_bytes
from cat_gym.report.tabulation import TextTable


class Section(NamedTuple):
    heading: str
    text: str = ""
    tables: Sequence[TextTable] = ()
    pictures: Sequence[bytes] = ()


def write_page(path: PathLike, title: str, sections: Sequence[Section]) -> None:
    templates = jinja2.Environment(loader=jinja2.PackageLoader("cat_gym.report"), autoescape=True, trim_blocks=True)
    templates.filters["base64"] = lambda data: base64.b64encode(data).decode()
    write_bytes(path, templates.get_template("page.html").render(title=title, sections=sections).encode())
