"""An ordinary table gives the same items in any encoding, with any delimiter."""

from fractions import Fraction

import pytest
from helpers import with_examples
from hypothesis import given
from hypothesis import strategies as st

from gym_bincover import InputError

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
WEIGHTS = ["120.5", "99.25", "130", "110.5"]


def make_table(name, delimiter, note="ok"):
    rows = [("lane", name, "note"), *(("7", weight, note) for weight in WEIGHTS)]
    return "".join(delimiter.join(row) + "\r\n" for row in rows)


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *(("Poids net é", encoding) for encoding in UNICODE),
        *((name, "cp1252") for name in ("Größe", "Vægt", "Tamaño", "Pièce", "Määrä", "Maß (µg)")),
        ("Ciężar", "cp1250"),
    ],
)
def test_column_is_found_by_non_ascii_name(read, name, encoding, delimiter):
    (instance,) = read(make_table(name, delimiter).encode(encoding), column=name)
    assert instance.items == list(map(Fraction, WEIGHTS))


def test_cyrillic_table_is_detected(read):
    content = make_table("Масса", ";", note="хорошая партия").encode("cp1251")
    assert read(content, column="Масса")[0].items == list(map(Fraction, WEIGHTS))


@pytest.mark.parametrize("encoding", ["cp932", "gb18030", "cp949"])
def test_undetected_code_page_garbles_only_names(read, encoding):
    content = make_table("重量", ",", note="合格").encode(encoding)
    assert read(content, column=2)[0].items == list(map(Fraction, WEIGHTS))
    with pytest.raises(InputError, match="--encoding"):
        read(content, column="重量")
    assert read(content, column="重量", encoding=encoding)[0].n_items == len(WEIGHTS)


@with_examples(60)
@given(
    st.lists(st.integers(11, 99), min_size=1, max_size=12),
    st.sampled_from(["{}\n", "{}\r\n", "+{}\n", "\x02{}\x03", "{};é\n", "{};€\n"]),
    st.sampled_from([*UNICODE, "cp1252"]),
)
def test_short_numbers_are_not_mistaken_for_other_text(read, tenths, pattern, encoding):
    text = "".join(pattern.format(f"{tenth / 10:.1f}") for tenth in tenths)
    (instance,) = read(text.encode(encoding), last_row="item")
    assert instance.items == [Fraction(tenth, 10) for tenth in tenths]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("padding_length", [16, 900, 901])
def test_nul_padding_does_not_change_the_encoding(read, encoding, padding_length):
    content = "w\n4\n5\n12".encode(encoding) + bytes(padding_length)
    assert read(content, skip_invalid=True)[0].items == [4, 5]
