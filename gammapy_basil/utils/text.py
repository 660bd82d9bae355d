"""Text and YAML files as people save them, within bounds."""

import re
from pathlib import Path

import charset_normalizer
import yaml

from .files import Content

MAX_BYTES = 1_000_000
MAX_DEPTH = 20
MAX_VALUES = 50_000
#: A short file cannot tell one code page from another, so only that of Western Windows is tried.
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """Return the text of a file in one of the `ENCODINGS`."""
    with path.open("rb") as file:
        data = file.read(min(max(path.stat().st_size, MAX_BYTES), max_bytes) + 1)
    if len(data) > max_bytes:
        raise ValueError(f"too large: the limit is {max_bytes:,} bytes. Is it the right file?")
    text = charset_normalizer.from_bytes(data, cp_isolation=ENCODINGS).best()
    if text is None:
        raise ValueError("not a text file in a known encoding. Save it as UTF-8.")
    return str(text).lstrip("\ufeff").rstrip("\x1a")  # old Windows tools end a file with Ctrl-Z


class _Loader(yaml.SafeLoader):
    """A safe loader without YAML's silent surprises."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise ValueError(
                        f"line {key.start_mark.line + 1} repeats the key {key.value!r}. Keep one."
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_decimal(self, node: yaml.ScalarNode) -> int:
        """Read run 023523, as it is spelt in file names, as 23523 and not as octal."""
        return int(node.value) if node.value.isdecimal() else self.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)
# YAML takes 1e-12 for text, and Gammapy then drops the parameter's unit.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)


def _check_size(text: str) -> None:
    """Refuse deep nesting, and aliases that multiply, before anything is built from them."""
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    count = 0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            sizes[event.anchor] = MAX_VALUES  # an alias inside its own anchor has no end
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            sizes[anchor] = count - start
        count += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(opened) > MAX_DEPTH:
            raise ValueError(f"nested over {MAX_DEPTH} levels deep. Is it the right file?")
        if count > MAX_VALUES:
            raise ValueError(
                f"too large: over {MAX_VALUES:,} values, with its aliases expanded. Is it the "
                "right file?"
            )


def read_yaml(path: Path) -> Content:
    """Return a file's mapping, without the entries that Gammapy adds when it writes one."""
    # A no-break space, pasted from a web page, would become part of a key or a value.
    text = read_text(path).replace("\xa0", " ")
    try:
        _check_size(text)
        content = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark, problem = error.problem_mark, str(error.problem)
        cure = "Use spaces, not tabs." if r"'\t'" in problem else "Check its indents and quotes."
        where = f" at line {mark.line + 1}" if mark else ""
        raise ValueError(f"not valid YAML{where}: {problem}. {cure}") from error
    except yaml.YAMLError as error:
        raise ValueError("not a text file. Give a YAML file.") from error
    if not isinstance(content, dict):
        raise ValueError("it holds no 'key: value' settings. Is it the right file?")
    return {key: value for key, value in content.items() if key not in ("metadata", "checksum")}
