"""The numbers in a benchmark's header are never read as items, with any options."""

import json

import numpy as np
import pytest

from gym_bincover import InputError

ITEMS = [83, 71, 64, 52, 40]
LIST = "".join(f"{item}\n" for item in ITEMS)


def make_labelled_list(
    mark, labels=("number of items", "capacity", "best known", "weights"), count=5
):
    values = (f"{count}\n", "120\n", "2\n", LIST)
    pairs = zip(labels, values, strict=True)
    return "".join((label and f"{mark}{label}\n") + value for label, value in pairs)


HEADERS = {
    "slashes under titles": "Five crates\nmade up\n" + make_labelled_list("// "),
    "hashes": make_labelled_list("# "),
    "percent signs": make_labelled_list("%"),
    "plain words": make_labelled_list(
        "", ("Number of items:", "Bin capacity:", "Optimum:", "Weights:")
    ),
    "no label for the list": make_labelled_list("//", ("n", "capacity", "best", "")),
    "comments after the numbers": "5 // items\n120 // capacity\n2 // best\n" + LIST,
    "only a capacity": "Capacity\n120\nWeights\n" + LIST,
    "one OR-Library instance": "crates_00\n 120 5 2\n" + LIST,
    "the same without its best value": "crates_00\n120 5\n" + LIST,
    "JSON": json.dumps({"binCapacity": 120, "item_weights": ITEMS}),
    "a list of JSON objects": json.dumps([{"Bin size": 120, "itemSizes": ITEMS}]),
}


@pytest.mark.parametrize("kind", HEADERS)
@pytest.mark.parametrize("options", [{"threshold": None}, {"threshold": 120, "skip_invalid": True}])
def test_header_provides_the_threshold(kind, options, read):
    (instance,) = read(HEADERS[kind], **options)
    assert list(instance.items) == ITEMS
    assert instance.threshold == 120


def test_unknown_labels_are_recognized_by_the_item_count(read):
    (instance,) = read(
        make_labelled_list("", ("Stück", "Füllung", "Bestwert", "Liste")), skip_invalid=True
    )
    assert list(instance.items) == ITEMS


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (make_labelled_list("// ", count=9), {}, "not the count that it states"),
        (
            make_labelled_list("// ", ("a", "b", "c", "d"), count=9),
            {},
            "not the count that it states",
        ),
        (make_labelled_list("//"), {"input_format": "list"}, "looks like a label"),
        ("5\n120\n2\n" + LIST, {}, "Remove that third number"),
        ("crates_00\n120 9 2\n" + LIST, {}, "says 9 items, but it has 5"),
        (json.dumps({"w": ITEMS}), {}, '"items", "weights" or "sizes".*under \'w\''),
    ],
)
def test_ambiguous_header_is_rejected_despite_skip_invalid(content, options, cause, read):
    with pytest.raises(InputError, match=cause) as raised:
        read(content, 120, skip_invalid=True, **options)
    assert "skip-invalid" not in str(raised.value)


def test_column_selects_any_json_key(read):
    assert list(read(json.dumps({"w": ITEMS, "v": [1]}), column="w")[0].items) == ITEMS


@pytest.mark.parametrize(
    "log", ["# lot 1\n20\n# lot 2\n71\n# lot 3\n64\n52\n", "weight\n20\nERR\n71\nJAM\n64\n52\n"]
)
def test_messages_between_readings_are_not_a_header(log, read):
    assert list(read(log, skip_invalid=True)[0].items) == [20, 71, 64, 52]


NAMED_INSTANCES = "'A 1'\n2\n40\n25 2\n8 3\n'A 2'\n3\n60\n31\n29\n12\n"


def summarize_instances(instances):
    return [
        (instance.threshold, instance.n_items, instance.counts @ np.array(instance.sizes))
        for instance in instances
    ]


@pytest.mark.parametrize(
    "text", ["25 4\n9\n12\n5\n8\n", "25\n4\n9\n12\n5\n8\n", "25\n2\n9 2\n8 2\n"]
)
def test_capacity_may_precede_the_count(read, text):
    (instance,) = read(text, None)
    assert summarize_instances([instance]) == [(25, 4, 34)]
    assert "before the count" in instance.notes[0]


def test_possibly_truncated_file_requires_a_threshold(read):
    with pytest.raises(InputError, match=r"ambiguous.*--threshold 25"):
        read("25 4\n1\n2\n3\n4\n", None)
    assert summarize_instances(read("25 4\n1\n2\n3\n4\n", 25)) == [(25, 4, 10)]


@pytest.mark.parametrize(
    "text",
    [
        NAMED_INSTANCES,
        f"2\n{NAMED_INSTANCES}",
        NAMED_INSTANCES.replace("\n", "\r\n\r\n"),
        NAMED_INSTANCES[:-1],
    ],
)
@pytest.mark.parametrize("input_format", [None, "bpplib"])
def test_named_instances_are_read_separately(read, text, input_format):
    instances = read(text, None, input_format=input_format)
    assert summarize_instances(instances) == [(40, 5, 74), (60, 3, 72)]
    assert [instance.name.rpartition(":")[2] for instance in instances] == ["A 1", "A 2"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NAMED_INSTANCES[:-3], "instance 'A 2'"),
        (NAMED_INSTANCES + "'A 3'\n", "line 12"),
        (f"3\n{NAMED_INSTANCES}", "says 3 instances"),
        (NAMED_INSTANCES.replace("\n29", "\n2x9"), "line 10"),
    ],
)
def test_damaged_named_instance_is_rejected(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, 40)


@pytest.mark.parametrize("separator", [" ", "\n", ","])
def test_list_starting_with_its_threshold_gets_a_note(read, separator):
    for first, has_note in (("40", True), ("39", False)):
        (instance,) = read(separator.join([first, "11", "7", "19", "12"]), 40)
        assert instance.n_items == 5
        assert ("delete it from the file" in " ".join(instance.notes)) == has_note
