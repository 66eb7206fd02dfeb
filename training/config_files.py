"""YAML configs as people save them, made fit for the parser."""

from importlib.resources import files
from pathlib import Path

import yaml

from mfanm_torch.files.text import encoding_of
from mfanm_torch.files.versions import UPGRADE

FORMAT = 1
_LARGEST_FILE = 2**20


def clean_copy(name: str, folder: Path) -> Path:
    """An ASCII copy, in `folder`, of the config file `name` or of the shipped config so called."""
    path = _locate(name)
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"{name} is far too large to be a config")
    text = _decode(path.read_bytes(), name)
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or getattr(error, "reason", error)
        hint = "; it has no-break spaces: type plain ones" if "\xa0" in text else ""
        raise ValueError(f"{name}{where}: not valid YAML: {problem}{hint}") from None
    if not isinstance(root, yaml.MappingNode):
        raise ValueError(f"{name} must hold keys such as model:, data: and trainer:")
    _refuse_repeated_keys(root, name, set())
    for key, value in root.value:
        if key.value == "format" and value.value != str(FORMAT):
            raise ValueError(
                f"{name} has config format {value.value}, and this release reads format {FORMAT}: "
                + UPGRADE
            )
    copy = folder / path.name
    # The parser reads in the locale's encoding, so everything beyond ASCII is escaped.
    copy.write_text(yaml.serialize(root, Dumper=yaml.SafeDumper), encoding="ascii")
    return copy


def _locate(name: str) -> Path:
    path = Path(name)
    if path.is_file():
        return path
    shipped = {
        config.stem: config for config in Path(str(files("mfanm_torch.configs"))).glob("*.yaml")
    }
    if path.stem in shipped and str(path.parent) in (".", "configs") and not path.suffix:
        return shipped[path.stem]
    # The command from the manual then works outside a checkout too.
    if path.stem in shipped and str(path.parent) == "configs" and not path.parent.exists():
        return shipped[path.stem]
    raise ValueError(f"{name}: no such config file; shipped configs: {', '.join(sorted(shipped))}")


def _decode(raw: bytes, name: str) -> str:
    try:
        return raw.decode(encoding_of(raw)).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise ValueError(
            f"{name}, line {line}: not UTF-8 or UTF-16 text; save it as UTF-8"
        ) from None


def _refuse_repeated_keys(node: yaml.Node, name: str, visited: set[int]) -> None:
    """YAML loaders keep the last of two equal keys, and silently lose the first."""
    if not isinstance(node, yaml.MappingNode) or id(node) in visited:
        return
    visited.add(id(node))
    seen = set()
    for key, value in node.value:
        if str(key.value) in seen:
            raise ValueError(
                f"{name}, line {key.start_mark.line + 1}: {key.value!r} is given twice"
            )
        seen.add(str(key.value))
        _refuse_repeated_keys(value, name, visited)
