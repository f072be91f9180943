"""What MkDocs needs beyond its settings: the pages outside this folder, and formulas that need no script."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Any, config: Any) -> Any:
    pages = {"index.md": re.sub(r'([("])docs/', r"\1", (ROOT / "README.md").read_text("utf-8"))}
    for path in (ROOT / "papers").glob("*.md"):
        pages[f"papers/{path.name}"] = path.read_text("utf-8").replace("(../docs/", "(../")
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri == "examples.md":
        for script in sorted((ROOT / "examples").glob("*.py")):
            markdown += f"\n## {script.name}\n\n```python\n{script.read_text('utf-8')}```\n"
    markdown = re.sub(r"^```(\w+) file=(\S+)", r'```\1 title="\2"', markdown, flags=re.MULTILINE)
    return markdown.replace("(../papers/", "(papers/")


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML themselves."""

    def formula(match: re.Match[str]) -> str:
        return str(convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline"))

    return _FORMULA.sub(formula, content)
