"""Size limits, arbitrary input, and the shared collection of misread files."""

import contextlib
import gzip
import io
import json
import zipfile
from collections import Counter
from fractions import Fraction

import pytest
from helpers import SHARED, needs_shared, with_examples
from hypothesis import given
from hypothesis import strategies as st
from support.sample_files import SAMPLE_FILES

from gym_bincover import InputError, LimitError, read_instances
from gym_bincover.io.options import INPUT_FORMATS, ReadOptions
from gym_bincover.io.reader import read_prediction_file
from gym_bincover.utils import limits

TOKENS = [
    *"0123456789",
    *',;\t\n\n\n "./-e#[]{}:',
    "weight",
    "count",
    "total",
    '"items"',
    "½",
    "²",
    "٣",
    "\r",
    "sep=",
]
JSON = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 9) | st.floats() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.dictionaries(
            st.sampled_from(
                ["items", "sizes", "counts", "threshold", "prediction", "name", "instances"]
            ),
            inner,
        )
    ),
)


@st.composite
def draw_damaged_file(draw):
    content = draw(
        st.sampled_from([*SAMPLE_FILES.values(), "3\n10\n4\n6\n4\n", " 1\n a\n 10 2 1\n4\n6\n"])
    )
    content = content.encode() if isinstance(content, str) else content
    start = draw(st.integers(0, len(content)))
    return (
        content[:start] + draw(st.binary(max_size=3)) + content[start + draw(st.integers(0, 9)) :]
    )


def test_oversized_input_raises_limit_error(read, monkeypatch):
    for content in ("1\n10\n3 1000000000000\n", "[" * 10**5, "2\n10\n1e999999999\n3\n"):
        with pytest.raises(LimitError, match="limit"):
            read(content, None)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 2**20)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 2**21)
    for content in (b"1\n" * 2**20, gzip.compress(b"1\n" * 2**20), buffer.getvalue()):
        with pytest.raises(LimitError, match="1 MB"):
            read(content)


@pytest.mark.slow
@with_examples(2500)
@given(
    st.binary()
    | st.lists(st.sampled_from(TOKENS), max_size=30).map("".join)
    | JSON.map(json.dumps)
    | draw_damaged_file(),
    st.sampled_from([None, 10]),
    st.fixed_dictionaries(
        {},
        optional={
            "input_format": st.sampled_from(INPUT_FORMATS),
            "column": st.just(1),
            "count_column": st.just(2),
            "last_row": st.just("total"),
        },
    ),
)
def test_arbitrary_input_yields_instances_or_input_error(read, content, threshold, options):
    with contextlib.suppress(InputError):
        for instance in read(content, threshold, **options):
            assert instance.n_items > 0 < min(instance.sizes)
            assert instance.threshold > 0
    with contextlib.suppress(InputError):
        assert sum(read_prediction_file(read.path, 10, ReadOptions(**options)).weights) > 0


@needs_shared
def test_shared_misread_files_match_expected_items():
    directory = SHARED.parent / "misread"
    for case in json.loads((directory / "expected.json").read_text()):
        expected = case["items"] and [Fraction(str(size)) for size in case["items"]]
        try:
            if case["file"].startswith("prediction"):
                prediction = read_prediction_file(directory / case["file"], 500, ReadOptions())
                actual = {
                    size: Fraction(weight, sum(prediction.weights))
                    for size, weight in zip(*prediction[1:3], strict=True)
                }
                expected = {
                    size: Fraction(count, len(expected))
                    for size, count in Counter(expected).items()
                }
            else:
                actual = read_instances(directory / case["file"], **case["arguments"])[0].items
        except InputError as error:
            actual = expected if case["may_refuse"] else error
        assert actual == expected, case["file"]
