"""MkDocs hooks that let one Markdown source serve both the repository and the site.

The README becomes the home page. A file outside docs/ that a page links to gets a page or a copy under repository/.
The colours of code come from Pygments, as code.css.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).parents[1]
LINK = re.compile(r"(?<=\]\()[^)#:\s]+(?=[)#])")
FETCHED = re.compile(r'<(?:link[^>]* href|\w+[^>]* src)="((?:https?:)?//[^"]*)')
LANGUAGES = {".py": "python", ".toml": "toml", ".yml": "yaml", ".cff": "yaml", "": "text"}


def site_path(path):
    """Where a file of the repository lies among the site's sources."""
    if path == "README.md":
        return "index.md"
    if path.startswith("docs/") and not path.endswith(".py"):
        return path.removeprefix("docs/")
    return f"repository/{path}" + ".md" * (Path(path).suffix in LANGUAGES)


def target_of(link, page):
    target = posixpath.normpath(posixpath.join(posixpath.dirname(page), link))
    if target.startswith("..") or not (ROOT / target).is_file():
        raise PluginError(f"{page} links to {link}, which is no file of the repository")
    return target


def page_text(path):
    text = (ROOT / path).read_text("utf-8")
    if not path.endswith(".md"):
        return f"# {path}\n\n````{LANGUAGES[Path(path).suffix]}\n{text}````\n"
    here = posixpath.dirname(site_path(path)) or "."
    text = LINK.sub(lambda link: posixpath.relpath(site_path(target_of(link[0], path)), here), text)
    # In a table's code span, a repository's viewer needs a bar escaped, and MkDocs would show the backslash.
    return re.sub(r"^\|.*", lambda row: re.sub("`[^`]+`", _unescaped, row[0]), text, flags=re.MULTILINE)


def _unescaped(span):
    return span[0].replace(r"\|", "|")


def on_files(files, config):
    waiting = ["README.md", *(f"docs/{page.src_uri}" for page in files.documentation_pages())]
    seen = set()
    while waiting:
        if (path := waiting.pop()) in seen:
            continue
        seen.add(path)
        uri, source = site_path(path), ROOT / path
        if path.endswith(".md"):
            waiting += [target_of(link, path) for link in LINK.findall(source.read_text("utf-8"))]
        if original := files.get_file_from_path(uri):
            files.remove(original)
        content = page_text(path) if uri.endswith(".md") else source.read_bytes()
        files.append(File.generated(config, uri, content=content))
    files.append(File.generated(config, "code.css", content=HtmlFormatter().get_style_defs(".highlight")))
    return files


def on_post_page(output, page, config):
    if addresses := FETCHED.findall(output):
        raise PluginError(f"{page.file.src_uri} would load {addresses[0]}, but the manual must work offline")
