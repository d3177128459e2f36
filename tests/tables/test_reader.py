import os
import re
from pathlib import Path

import numpy as np
import pytest

from rgnp_fast import InputError
from rgnp_fast.tables.reader import read_table

NAMES = ["x", "t", "u"]
CLEAN = "x,t,u\n0.5,0.25,-1.5e-3\n1,0,\n"
EXPECTED = [[0.5, 1], [0.25, 0], [-1.5e-3, np.nan]]
pytestmark = pytest.mark.filterwarnings("ignore::rgnp_fast.RgnpWarning")


def read(tmp_path, text, encoding="utf-8", names=NAMES, **options):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    return read_table(tmp_path / "t.csv", names, **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").replace(",", "\t"),
        "sep=;\nU;X;T\n-0,0015;0,5;0,25\nNaN;1;0\n;;\n",
        'Größe of u, at x\n\n"x","t","u (°C)",note\n"0,5","0,25","-1,5E-3",ok\n\n# moved\n1,0,#N/A,"a, b"\n',
        "# run 3\n#  x   t   u\n  .5  2.5D-1  -1.5d-3\n  1.  0  nan  # lost\n",
        "% Model: m.mph\n% Nodes: 2\n% X      T      u (m/s) @ Re=100\n0.5   0.25  -1.5E-3\n1  0  NaN\n",
        ",x,t,u,\n0,0.5,0.25,-0.0015,\n,x,t,u,\n1,1,0,NA,\n",
        "x,t,u\n-,1/s,K\n0.5,0.25,-1.5e-3\n1,0,\n",
    ],
)
def test_ordinary_forms(tmp_path, text, encoding):
    table = read(tmp_path, text, encoding)
    np.testing.assert_array_equal([table.columns[name] for name in NAMES], EXPECTED)


@pytest.mark.parametrize(
    "text, message",
    [
        ("x,t,u\n1,2,3\n1,2,3 K\n", "line 3, column u: '3 K'"),
        ("x,t,u\n0,5,0,2,3\n", "line 2: 5 cells .* decimal mark"),
        ("x,t,u\n1,2,3\n1,2\n", "line 3: 2 cells"),
        ("x\tt\tu\n1\t2\t1,234\n", "line 2, column u: '1,234' is ambiguous"),
        ("x;t;u\n0,5;1;1.234\n", "'1.234' is ambiguous"),
        ("x;t;u\n0,5;0.5;1\n", "line 2, column t"),
        ("x,t,u\n1,2,1e999\n", "not a finite"),
        ("x,t,u\n1,2,=1+1\n", "'=1\\+1'"),
        ("x,u,U\n1,2,3\n", "columns 2 and 3 are both 'u'"),
        ("1,2,3\n", "no line names the columns"),
        ("1,2,3\nx,t,u\n1,2,3\n", "line 1: a row of numbers"),
        ("x,t,u\n", "no rows"),
        ("case,x\nA,1\nTotal,1\n", "line 3: .Total. marks a summary"),
    ],
)
def test_what_is_unreadable_says_where(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_options_and_letter_case(tmp_path):
    assert read(tmp_path, "x\tu\n1\t1,234\n", decimal=",").columns["u"] == [1.234]
    assert read(tmp_path, "a b c\n1 2 3\n", columns=["u", "_", "x"]).columns == {"u": [1], "x": [3]}
    assert read(tmp_path, "T,t\n1,2\n", names=["t", "T"]).columns == {"T": [1], "t": [2]}
    assert read(tmp_path, "Case,x\n#1,2\n", names=["x"]).cases == ["#1"]
    with pytest.warns(UserWarning, match="'uu' is not used. Did you mean 'u'"):
        read(tmp_path, "x,t,uu\n1,2,3\n")


def test_npz(tmp_path):
    np.savez(tmp_path / "t.npz", X=[0.5, 1], t=0.25, u=[[1], [2]], case=["a", "b"])
    table = read_table(tmp_path / "t.npz", NAMES)
    assert [table.columns[n].tolist() for n in NAMES] == [
        [0.5, 1],
        [0.25, 0.25],
        [1, 2],
    ] and table.cases == ["a", "b"]
    np.savez(tmp_path / "t.npz", x=np.array([{}]))
    with pytest.raises(InputError, match="Object arrays"):
        read_table(tmp_path / "t.npz", NAMES)


@pytest.mark.skipif(
    "RGNP_DATA" not in os.environ,
    reason="set RGNP_DATA; the files are at github.com/i207M/PINNacle",
)
@pytest.mark.parametrize(
    "name, columns", [("lid_driven_a4.dat", "xyuvp"), ("poisson1_cg_data.dat", "xyu")]
)
def test_comsol_exports(name, columns):
    path = Path(os.environ["RGNP_DATA"]) / "pinnacle" / name
    found = read_table(path, list(columns)).columns
    np.testing.assert_array_equal(
        [found[c] for c in columns], np.loadtxt(path, comments="%", encoding="utf-8").T
    )


@pytest.mark.parametrize(
    "cell", ["#DIV/0!", "#N/A", "#VALUE!", "#REF!", "#NAME?", "#WERT!", "Err:502"]
)
@pytest.mark.parametrize("column", range(3))
def test_a_failed_formula_is_missing_and_named(tmp_path, cell, column):
    row = ",".join(cell if i == column else "0.4" for i in range(3))
    with pytest.warns(UserWarning, match=f"line 2, column {NAMES[column]}: '{re.escape(cell)}'"):
        table = read(tmp_path, f"x,t,u\n{row}\n# a comment\n1,2,3\n")
    assert table.lines == [2, 4] and np.isnan(table.columns[NAMES[column]][0])


@pytest.mark.parametrize("note", ["é", "Größe geprüft", "très élevé, à vérifier " * 20])
def test_a_legacy_code_page_whose_first_accent_comes_late(tmp_path, note):
    text = "case;x;u\n" + "A;0.123456;0.654321\n" * 5000 + f"{note};1;2\n"
    assert read(tmp_path, text, "cp1252").cases[-1] == note.strip()
