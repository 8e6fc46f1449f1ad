"""The same four items in each supported file format."""

import datetime
import gzip
import json
from fractions import Fraction

from helpers import build_workbook

ITEMS = [Fraction(text) for text in ("120.5", "130.25", "1250", "99.5")]
TABLE = (
    "id,date,Weight (g),note\n1,2024-01-02,120.5,ok\n2,2024-01-03,130.25,café\n"
    '3,2024-01-04,1250,\n4,2024-01-05,99.5,"a, b"\n'
)
LIST = "120.5\n130.25\n1250\n99.5\n"


DAY = datetime.date(2024, 1, 2)
SAMPLE_FILES = {
    "list": LIST,
    "one line": "120.5, 130.25, 1250, 99.5",
    "spaces": "120.5 130.25 1250 99.5",
    "comments": "# from line 3\n" + LIST,
    "fractions and exponents": "241/2\n1.3025e2\n1.25E+3\n 99.50 \n",
    "numpy.savetxt": "".join(f"{float(item):.18e}\n" for item in ITEMS),
    "table": TABLE,
    "bom": TABLE.encode("utf-8-sig"),
    "utf-16": TABLE.encode("utf-16"),
    "utf-16 without a mark": TABLE.encode("utf-16-be"),
    "code page": TABLE.encode("cp1252"),
    "crlf": TABLE.replace("\n", "\r\n"),
    "gzip": gzip.compress(TABLE.encode("utf-16")),
    "tabs": "Nr\t WEIGHT \n1\t120.5\n2\t130.25\n3\t1250\n4\t99.5\n",
    "semicolons": "sep=;\nDatum;Gewicht\n2.1.2024;120,5\n"
    "2.1.2024;130,25\n3.1.2024;1.250,0\n3.1.2024;99,5\n",
    "decimal commas alone": "Gewicht\n120,5\n130,25\n1 250\n99,5\n",
    "quoted thousands": '"weight"\n"120.5"\n"130.25"\n"1,250"\n"99.5"\n',
    "titles": "Line 3 report\nBatch,17\n\n" + TABLE,
    "a title over one column": "Scale readings\n\nweight\n" + LIST,
    "empty rows and cells": TABLE.replace("3,2024", ",,,\n\n9,2024-01-03,,jam\n3,2024"),
    "units row": TABLE.replace("note\n", "note\n,,[g],\n"),
    "totals": TABLE + "Total,,1600.25,\nAverage:,,400.06,\n",
    "a total with no label": TABLE + ",,1600.25,\n",
    "totals in words": TABLE + "Total of all 4 packs,,1600.25,\nCount,,4,\n",
    "a total under its label": "weight\n" + LIST + "TOTAL\n1600.25\n",
    "a total before its label": "weight,note\n" + LIST + "1600.25,total\n",
    "a note that is no total": TABLE.replace("ok", "average").replace("café", "total loss"),
    "pandas index": ",weight\n0,120.5\n1,130.25\n2,1250\n3,99.5\n",
    "a note of two lines": TABLE.replace("ok", '"first\nsecond"'),
    "json list": "[120.5, 130.25, 1250, 99.5]",
    "json object": '{"capacity": 500, "Items": [120.5, "521/4", 1250, 99.5]}',
    "json records": json.dumps([{"id": 7 * i, "weight": float(w)} for i, w in enumerate(ITEMS)]),
    "xlsx": build_workbook(
        [["Report"], [], ["ID", "Date", "Weight"], *([7, DAY, float(w)] for w in ITEMS)],
        [["Notes"]],
    ),
    "xlsx with a sum": build_workbook([["weight"], *([float(w)] for w in ITEMS), ["=SUM(A2:A5)"]]),
}
