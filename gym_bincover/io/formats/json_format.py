"""Read instances from JSON: a list of sizes, objects that contain one, or a saved worst case."""

import itertools
import json
from dataclasses import replace
from typing import Any

from gym_bincover.core.rules import parse_rules
from gym_bincover.errors import InputError, LimitError, format_value, warn
from gym_bincover.migrations.frontier import WORST_CASE_FORMAT, migrate_worst_case
from gym_bincover.utils import limits
from gym_bincover.utils.parsing import ExactNumber, parse_boolean

from .. import keywords
from ..cells import CellColumn, CellKind, are_row_numbers, is_quantity, parse_cell
from ..instance import (
    MAX_LISTED_VALUES,
    Instance,
    ReplayConfig,
    build_instance_data,
    resolve_threshold,
)
from ..keywords import normalize_name
from ..options import ReadNotes, ReadOptions, ReadRequest
from ..tables.columns import ColumnSelection
from ..tables.layout import RowRole
from ..tables.parser import BodyParser, ParsedSizes, RawTable, parse_table

_SIZE_KEYS = ("items", "weights", "sizes")


def parse_json(text: str) -> Any:
    """Parse `text`, keeping each number as a string so that it can be parsed exactly."""
    limits.check_episode_length(text.count(","), "the file")
    try:
        return json.loads(
            text,
            parse_float=str,
            parse_int=str,
            parse_constant=str,
            object_pairs_hook=_build_object,
        )
    except RecursionError:
        raise LimitError("the JSON exceeds the nesting limit. Use a flat list of sizes.") from None
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: the file is not valid JSON: {error.msg}.") from None


def _build_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) < len(pairs):
        keys = [key for key, _ in pairs]
        raise InputError(f"a JSON object has {format_value(max(result, key=keys.count))} twice.")
    return result


def is_instance_object(data: Any) -> bool:
    return any(normalize_name(key) in _SIZE_KEYS for key in _get_list_keys(data))


def _get_list_keys(data: Any) -> list[str]:
    return [key for key in data if isinstance(data[key], list)] if isinstance(data, dict) else []


def read_json(data: Any, request: ReadRequest) -> list[Instance]:
    """Return the instances in `data`, the result of `parse_json`."""
    data = _standardize_keys(data, request.options)
    if is_instance_object(data):
        return [_read_instance(data, request)]
    if isinstance(data, dict) and "instances" in data:
        data = data["instances"]
    entries = list(data.values()) if isinstance(data, dict) else data
    if isinstance(entries, list) and entries and isinstance(entries[0], dict):
        entries = [_standardize_keys(entry, request.options) for entry in entries]
        if all(map(is_instance_object, entries)):
            names = [entry.get("name", index) for index, entry in enumerate(entries)]
            return [
                _read_instance(entry, request.with_title(title))
                for title, entry in zip(
                    data if isinstance(data, dict) else names, entries, strict=True
                )
            ]
    if isinstance(data, list):
        return [_read_instance({"items": data}, request)]
    keys = [key for key in _get_list_keys(data) if not keywords.is_threshold_name(key)]
    keys = [key for key in keys if not keywords.is_frequency_name(key)]
    candidates = " or ".join(map(format_value, keys[:MAX_LISTED_VALUES]))
    raise InputError(
        'the JSON must be a list of sizes, an object that has one under "items", "weights" or '
        '"sizes", or several such objects.'
        + (f" If the sizes are under {candidates}, select that key with --column." if keys else "")
    )


def _standardize_keys(data: Any, options: ReadOptions) -> Any:
    """Rename the unique key of the sizes to "weights", and that of the threshold to "threshold"."""
    if not isinstance(data, dict):
        return data
    new_keys = {}
    if not is_instance_object(data):
        list_keys, column = _get_list_keys(data), normalize_name(str(options.column))
        size_keys = [key for key in list_keys if normalize_name(key) == column]
        size_keys = size_keys or list(filter(keywords.may_be_size_name, list_keys))
        if len(size_keys) != 1:
            return data
        new_keys[size_keys[0]] = "weights"
    match [key for key in data if keywords.is_threshold_name(key) and isinstance(data[key], str)]:
        case [key] if "threshold" not in map(normalize_name, data) and is_quantity(data[key]):
            new_keys[key] = "threshold"
    return {new_keys.get(key, key): value for key, value in data.items()}


def _format_cell(value: Any) -> str:
    return value.strip() if isinstance(value, str) else "" if value is None else format_value(value)


def _parse_list(data: dict[str, Any], key: str, kind: CellKind) -> list[ExactNumber]:
    entries = data.get(key)
    if not isinstance(entries, list):
        raise InputError(f'"{key}" must be a list, not {format_value(entries)}.')
    cells = enumerate((_format_cell(entry) or "null" for entry in entries), 1)
    return CellColumn(f'entry {{}} of "{key}"', cells).parse_rows(kind, "point")


def parse_sizes(
    data: dict[str, Any], options: ReadOptions, notes: ReadNotes, allow_frequencies: bool = False
) -> ParsedSizes:
    """Parse an object's list of sizes or of records, and any list of counts or frequencies."""
    lists = {normalize_name(key): data[key] for key in _get_list_keys(data)}
    size_key = _select_size_key(lists, options)
    entries = lists[size_key]
    if entries and all(isinstance(entry, dict) for entry in entries):
        return _parse_records(entries, options, notes, allow_frequencies)
    frequency_keys = [
        key for key in lists if keywords.is_frequency_name(key) and key != "prediction"
    ]
    count_keys = [key for key in frequency_keys if allow_frequencies or keywords.is_count_name(key)]
    if frequency_keys and not count_keys and size_key == "sizes":
        raise InputError(f'found "{frequency_keys[0]}" and no items. Use it as a --prediction.')
    if options.count_column is not None and normalize_name(str(options.count_column)) in lists:
        count_keys = [normalize_name(str(options.count_column))]
    if len(count_keys) > 1:
        raise InputError(f"select the counts from {format_value(count_keys)} with --count-column.")
    for key, values in lists.items():
        if key in count_keys and len(values) != len(entries):
            raise InputError(f'the file has {len(entries)} "{size_key}" but {len(values)} "{key}".')
        is_used = key in (size_key, *count_keys, "sizes", "prediction")
        if not is_used and len(values) == len(entries):
            notes.add_message(f'"{key}" is not used')
    columns = ColumnSelection(sizes=0, counts=1 if count_keys else None)
    parser = BodyParser(columns, options, notes, f'entry {{}} of "{size_key}"')
    rows = zip(entries, *(lists[key] for key in count_keys), strict=True)
    for row_number, row in enumerate(rows, 1):
        parser.add_row(RowRole.ITEM, row_number, list(map(_format_cell, row)))
    return parser.parse_sizes(allow_frequencies)


def _select_size_key(lists: dict[str, list[Any]], options: ReadOptions) -> str:
    if options.column is not None and (key := normalize_name(str(options.column))) in lists:
        return key
    keys = [key for key in _SIZE_KEYS if key in lists]
    if len(keys) > 1 and "items" in keys:
        items = list(map(_format_cell, lists["items"]))
        sizes = list(map(_format_cell, lists["sizes"])) if "sizes" in keys else None
        if items == sizes or any(isinstance(entry, dict) for entry in lists["items"]):
            return "items"
        if sizes is not None and set(items) <= set(sizes):
            keys.remove("sizes")  # it lists the distinct sizes
        if len(keys) > 1 and (are_row_numbers(items) or not any(map(is_quantity, items))):
            keys.remove("items")  # it lists the items' names
    if len(keys) > 1:
        raise InputError(f"select the sizes from {keys} with --column.")
    return keys[0]


def _parse_records(
    records: list[Any], options: ReadOptions, notes: ReadNotes, allow_frequencies: bool
) -> ParsedSizes:
    """Parse `records` as a table whose columns are their keys."""
    names = list(dict.fromkeys(name for record in records for name in record))
    rows = [names, *([_format_cell(record.get(name)) for name in names] for record in records)]
    for row_number, cells in enumerate(rows):
        if not any(cells):
            notes.add_skipped("empty cell", row_number)
    demand_names = [name for name in names if normalize_name(name) == "demand"]
    if demand_names and options.column is None and options.count_column is None:
        options = replace(options, count_column=demand_names[0])
    table = RawTable((row_number, cells) for row_number, cells in enumerate(rows) if any(cells))
    return parse_table(table, None, options, notes, allow_frequencies, may_end_with_total=False)


def _parse_replay_config(data: dict[str, Any]) -> ReplayConfig | None:
    """Return the configuration of a saved worst case, or None for any other file."""
    if not {"found_for", "horizon_known", "sizes"} <= data.keys():
        return None
    sizes = tuple(_parse_list(data, "sizes", "size"))
    rules: Any = data.get("rules")
    try:
        return ReplayConfig(sizes, parse_rules(**rules))
    except TypeError:
        raise InputError(
            f'"rules" must be an object of rules, not {format_value(rules)}.'
        ) from None


def _parse_prediction(data: dict[str, Any]) -> dict[ExactNumber, ExactNumber]:
    sizes = _parse_list(data, "sizes", "size")
    frequencies = _parse_list(data, "prediction", "frequency")
    if len(sizes) != len(frequencies):
        raise InputError(f'the file has {len(sizes)} "sizes" but {len(frequencies)} frequencies.')
    if len(set(sizes)) < len(sizes):
        raise InputError('"sizes" repeats a size, so "prediction" has two frequencies for it.')
    return dict(zip(sizes, frequencies, strict=True))


def _resolve_json_threshold(
    data: dict[str, Any], request: ReadRequest
) -> tuple[ExactNumber, tuple[str, ...]]:
    value = data.get("threshold", data.get("capacity"))
    if value is None or isinstance(value, list):
        # Thresholds may be under any key that names one, or in a list of bin types.
        entries = [entry for key in _get_list_keys(data) for entry in data[key][:50]]
        records = [data, *(entry for entry in entries if isinstance(entry, dict))]
        fields = [row[key] for row in records for key in row if keywords.is_threshold_name(key)]
        lists = (field if isinstance(field, list) else [field] for field in fields)
        cells = map(_format_cell, itertools.chain.from_iterable(lists))
        candidates = list(dict.fromkeys(filter(is_quantity, cells)))
        if len(candidates) > 1:
            return resolve_threshold(request.threshold, None, candidates)
    if value is not None:
        value = parse_cell(_format_cell(value), "size", "the threshold", request.options.decimal)
    return resolve_threshold(request.threshold, value)


def _read_instance(data: dict[str, Any], request: ReadRequest) -> Instance:
    data = {normalize_name(key): value for key, value in data.items()}
    if "horizon_known" in data:
        data = migrate_worst_case(data)
        if str(data["format"]) != str(WORST_CASE_FORMAT):
            raise InputError(
                f"the file is in format {data['format']}, and this release reads formats up to "
                f"{WORST_CASE_FORMAT}."
            )
        if names := data.get("wrappers"):
            warn(
                f"{request.name} was found under the wrappers {format_value(names)}, which a file "
                "cannot store. Unless they are passed as wrappers=, the score may differ."
            )
    notes = ReadNotes()
    values, codes, counts, _, unit = parse_sizes(data, request.options, notes)
    replay = _parse_replay_config(data)
    has_prediction = "prediction" in data and not (replay and data["prediction"] is None)
    prediction = _parse_prediction(data) if has_prediction else None
    values = [*values, *(replay.sizes if replay else ()), *(prediction or ())]
    instance_data = build_instance_data(values, codes, counts)._replace(
        prediction=prediction,
        horizon_known=parse_boolean(data.get("horizon_known", True), "horizon_known"),
        unit=unit or keywords.parse_unit(str(data.get("unit", data.get("units")))),
        replay=replay,
    )
    item_count = len(instance_data.size_indices)
    stated_count = data.get("n_items", data.get("num_items"))
    if stated_count is not None:
        stated_count = parse_cell(_format_cell(stated_count), "count", "the number of items")
    if stated_count not in (None, item_count):
        raise InputError(f"the file says {stated_count} items, but it has {item_count}.")
    threshold, threshold_notes = _resolve_json_threshold(data, request)
    return Instance(
        request.name, threshold, instance_data, (*notes.format_messages(), *threshold_notes)
    )
