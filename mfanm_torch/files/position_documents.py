"""The table of positions in a JSON or YAML document, or in acoular's XML."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import yaml

from .length_units import LENGTH, SUBJECT, agreed, inches_spelled, known_unit, unit_named, words_of
from .position_table import CHANNEL, Table, axis_named, names_units

_DOCUMENT = re.compile(
    r"^\s*(?:- +\S|-$|\{\s*[\"a-z]|\[\s*\{|\[\s*\[[^\[\]]*\]\s*,\s*\["
    r"|[\w\" ]+: *(?:\{|\[(?! *[a-z])))",
    re.M,
)
_TRANSFORMS = {"scale", "scaling", "factor", "rotation", "orientation"}


def is_document(text: str) -> bool:
    """Whether it has the lists or the mappings of JSON or YAML."""
    return bool(_DOCUMENT.search(text)) or bool(
        re.fullmatch(r"\s*\[[^\[\];\n]*,[^\[\];]*\]\s*", text)
    )


def xml_table(text: str) -> Table:
    """The `pos` elements, whose order is that of the channels whatever their names."""
    if "<!doctype" in text or "<!entity" in text:
        raise ValueError("has a DOCTYPE, which is not read: remove it")
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise ValueError(f"is not valid XML ({error})") from None
    groups = [group for group in root.iter() if group.find("{*}pos") is not None]
    # A mistyped <pos> can still be valid XML, as plain text or as an element of another name.
    # Skipping it would shift every later element to the wrong channel.
    spoilt = "=" in "".join(root.itertext()) or any(
        "x" in element.attrib and element.tag.rpartition("}")[2] != "pos"
        for group in groups
        for element in group
    )
    if len(groups) != 1 or spoilt:
        raise ValueError('must hold one list of <pos x="" y="" z=""/>, as acoular writes it')
    points = [
        {name: value for name, value in element.attrib.items() if name != "name"}
        for element in groups[0].findall("{*}pos")
    ]
    settings = {
        element.tag: element.text or "" for element in root.iter() if names_units(element.tag)
    }
    table = _only_table({**root.attrib, **groups[0].attrib, **settings, "positions": points})
    return replace(table, notes=re.findall(r"<!--(.*?)-->", text, re.S))


def document_table(text: str) -> Table:
    try:
        document = _parsed(text)
        table = _only_table(document)
    except yaml.YAMLError as error:
        raise ValueError(f"is not valid JSON or YAML ({' '.join(str(error).split())})") from None
    except RecursionError:
        raise ValueError("is nested too deeply") from None
    return replace(table, notes=[*table.notes, *re.findall(r"(?:^|\s)#(.*)", text)])


def _parsed(text: str) -> Any:
    """Lists, dictionaries and text. Numbers stay text, since YAML's own 1e-3 and 010 mislead."""
    try:
        return json.loads(text, parse_float=str, parse_int=str, object_pairs_hook=_mapping)
    except json.JSONDecodeError:
        return _plain(yaml.compose(text, yaml.BaseLoader), set())


def _plain(node: Any, seen: set[int]) -> Any:
    if node is None or isinstance(node, yaml.ScalarNode):
        return node and node.value
    # A few aliases of aliases would fill the memory.
    if id(node) in seen:
        raise ValueError("repeats a list or a mapping by an alias: write it out")
    seen.add(id(node))
    if isinstance(node, yaml.SequenceNode):
        return [_plain(child, seen) for child in node.value]
    if not all(isinstance(key, yaml.ScalarNode) for key, _ in node.value):
        raise ValueError("has a list or a mapping in place of a key")
    return _mapping([(key.value, _plain(child, seen)) for key, child in node.value])


def _mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(mapping := dict(pairs)) < len(pairs):
        raise ValueError("has the same key twice in one mapping")
    return mapping


def _only_table(document: Any) -> Table:
    found = list(_tables(document, ""))
    named = [candidate for candidate in found if _names_positions(candidate[0])] or found
    if len(named) > 1:
        names = ", ".join(repr(key[:40]) for key, _ in named[:6])
        raise ValueError(f"the positions could be any of {names}: give each array its own file")
    if not named:
        raise ValueError("holds no positions: expected a list with [x, y, z] for each element")
    return named[0][1]


def _names_positions(key: str) -> bool:
    words = [word for word in words_of(key) if not unit_named(word)]
    return bool(words) and all(re.fullmatch(f"(?:{SUBJECT})+", word) for word in words)


def _tables(value: Any, key: str) -> Iterator[tuple[str, Table]]:
    """Whatever in `value`, which stands under `key`, may be the positions, with its own key."""
    if isinstance(value, list) and value:
        if all(isinstance(item, list | dict) for item in value):
            yield key, _rows([_record(item) for item in value])
        elif (
            not key or _names_positions(key) or any(isinstance(item, list | dict) for item in value)
        ):
            yield key, _rows([_record([item]) for item in value])
    if not isinstance(value, dict):
        return
    columns = {name: member for name, member in value.items() if isinstance(member, list)}
    members = {name: member for name, member in value.items() if isinstance(member, list | dict)}
    if any(map(axis_named, columns)):
        found = [(key or "positions", _columns(columns))]
    elif len(members) > 1 and all(re.search(r"\d$", name) for name in members):
        found = [
            (key, _rows([{"name": name} | _record(member) for name, member in members.items()]))
        ]
    else:
        found = [
            (inner, _with_channels(_with_key(table, name), columns))
            for name, member in members.items()
            for inner, table in _tables(member, name)
        ]
    for inner, table in found:
        yield inner, _with_settings(table, value)


def _record(element: Any) -> dict[str, str]:
    """One element's cells by name. Those of a bare list are named by their places."""
    if isinstance(element, list):
        return {str(index): _cell(cell) for index, cell in enumerate(element)}
    record: dict[str, str] = {}
    for name, value in element.items():
        if _names_positions(name) and isinstance(value, list | dict):
            if isinstance(value, list) and len(value) > 3:
                raise ValueError(f"{name[:40]!r} has {len(value)} coordinates")
            inner = dict(zip("xyz", value, strict=False)) if isinstance(value, list) else value
            unit = " ".join(filter(unit_named, words_of(name)))
            record |= {f"{axis} {unit}".strip(): _cell(cell) for axis, cell in inner.items()}
        else:
            record[name] = _cell(value)
    return record


def _cell(value: Any) -> str:
    return "" if value is None else inches_spelled(str(value).strip())


def _rows(records: list[dict[str, str]]) -> Table:
    names = list(dict.fromkeys(name for record in records for name in record))
    rows = [
        (f"entry {index}", [record.get(name, "") for name in names])
        for index, record in enumerate(records, 1)
    ]
    return Table([] if {*names} <= {"name", *map(str, range(len(names)))} else names, rows)


def _columns(columns: dict[str, list[Any]]) -> Table:
    lengths = {len(column) for name, column in columns.items() if axis_named(name)}
    if len(lengths) > 1 or not (count := lengths.pop()):
        raise ValueError("x, y and z must be equally long, with one number for each element")
    kept = {name: column for name, column in columns.items() if len(column) == count}
    return _rows([{name: _cell(column[i]) for name, column in kept.items()} for i in range(count)])


def _with_key(table: Table, key: str) -> Table:
    """With the unit of a key such as `positions_mm`."""
    words = words_of(key)
    unit = unit_named(words[-1]) if len(words) > 1 else None
    return replace(table, unit=agreed(table.unit, unit), notes=[*table.notes, key])


def _with_channels(table: Table, lists: dict[str, list[Any]]) -> Table:
    """With a list of channels that stands beside the positions, as one more column."""
    for name, channels in lists.items():
        cells = [_cell(channel) for channel in channels]
        if re.match(rf"(?:{CHANNEL})(?![a-z])", name) and all(map(LENGTH.fullmatch, cells)):
            if len(cells) != len(table.rows):
                raise ValueError(f"has {len(cells)} channels for {len(table.rows)} positions")
            pairs = zip(cells, table.rows, strict=True)
            rows = [(where, [f"channel {channel}", *row]) for channel, (where, row) in pairs]
            table = replace(table, header=table.header and ["channel", *table.header], rows=rows)
    return table


def _with_settings(table: Table, mapping: dict[str, Any]) -> Table:
    """With the unit and the remarks of the `mapping` that holds it."""
    unit, notes = table.unit, list(table.notes)
    for name, setting in mapping.items():
        if name in _TRANSFORMS and setting not in ("1", "1.0", "0", "0.0"):
            raise ValueError(f"has a {name}, which is not applied: give the positions themselves")
        if name in ("unit", "units") or (names_units(name) and unit_named(_cell(setting))):
            unit = agreed(unit, known_unit(_cell(setting)))
        elif isinstance(setting, str):
            notes.append(setting)
    return replace(table, unit=unit, notes=notes)
