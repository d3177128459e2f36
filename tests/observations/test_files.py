"""Files as loggers and spreadsheets write them."""

import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from problems import HEAT, heat_exact

from rgnp_fast import InputError, Problem, Readings
from rgnp_fast.observations.files import read_cases
from rgnp_fast.problem.problem import pde_of

pytestmark = pytest.mark.filterwarnings("ignore::rgnp_fast.RgnpWarning")
START, HOURS = datetime(2026, 12, 21, 23, 30), [0, 0.25, 0.5, 0.75]
MOMENTS = [START + timedelta(hours=h) for h in HOURS]
VALUES = [(1.5, 2.5), (1.25, None), (1.125, 2.125), (1.0, 2.0)]
WANTED = [
    [x, t, row[i]]
    for i, x in enumerate((0.25, 0.5))
    for t, row in zip(HOURS, VALUES, strict=True)
    if row[i]
]
SENSORS = {"Probe A": "u(x=0.25)", "Probe B (deep)": "u(x=1/2)"}
LAYOUT = {"sensors": SENSORS, "time": "Date Time", "origin": "2026-12-21 23:30", "time_unit": "h"}
PREAMBLE = [["Logger 7"], ["Serial", 1234], [], ["Started", "21.12.2026"]] * 3
ROWS = [*PREAMBLE, ["Date Time", *SENSORS], ["", "°C", "°C"]] + [
    [m, *v] for m, v in zip(MOMENTS, VALUES, strict=True)
]


def read(source, **layout):
    (case,) = read_cases(Readings(source, **layout), pde_of(Problem(**HEAT)), [])
    rows = np.c_[case.x, case.readings]
    return rows[~np.isnan(rows[:, 2])].tolist()


def written(path, form="%d.%m.%Y %H:%M", separator=";", rows=ROWS):
    def cell(value):
        if isinstance(value, float):
            return str(value).replace(".", "," if separator == ";" else ".")
        return value.strftime(form) if isinstance(value, datetime) else str(value or "")

    path.write_text("".join(separator.join(map(cell, row)) + "\r\n" for row in rows), "cp1252")
    return path


@pytest.mark.parametrize(
    "form, separator",
    [
        ("%d.%m.%Y %H:%M", ";"),
        ("%m/%d/%y %I:%M:%S %p", ","),
        ("%Y-%m-%dT%H:%M:%SZ", "\t"),
        ("%Y/%m/%d %H:%M:%S.000", ","),
        ("%d-%b-%Y %H:%M", ","),
        ("%b %d, %Y %H:%M", ";"),
    ],
)
def test_a_loggers_file(tmp_path, form, separator):
    assert read(written(tmp_path / "log.csv", form, separator), **LAYOUT) == WANTED


def test_clock_times_past_midnight(tmp_path):
    with pytest.warns(UserWarning, match="next day"):
        assert (
            read(written(tmp_path / "log.csv", "%H:%M"), **LAYOUT | {"origin": "23:30"}) == WANTED
        )


def test_dates_and_clock_times_in_two_columns(tmp_path):
    rows = [["Time", "Date", "u(x=0.25)", "u(x=0.5)"], *ROWS[-4:]]
    path = written(tmp_path / "log.csv", "%H:%M,%d/%m/%Y", ",", rows)
    assert read(path, time=["Time", "Date"], origin="first", time_unit="hours") == WANTED


def test_an_ambiguous_date_gets_a_message(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("x,t,u\n0.5,01/02/2026,1\n0.5,02/02/2026,2\n")
    layout = {"origin": "first", "time_unit": "d"}
    with pytest.raises(InputError, match="line 2.*day-first or month-first"):
        read(path, **layout)
    assert [read(path, **layout, day_first=first)[1][1] for first in (True, False)] == [1, 31]


@pytest.mark.parametrize("suffix", [".xlsx", ".ods"])
def test_spreadsheets(tmp_path, suffix):
    path = tmp_path / f"log{suffix}"
    with pd.ExcelWriter(path, engine={".xlsx": "openpyxl", ".ods": "odf"}[suffix]) as book:
        pd.DataFrame([["notes"]]).to_excel(book, sheet_name="About")
        pd.DataFrame([(row + [None] * 3)[:3] for row in ROWS]).to_excel(
            book, sheet_name="Data", header=False, index=False, startcol=2
        )
    assert read(path, sheet="Data", **LAYOUT) == read(path, sheet=2, skip=12, **LAYOUT) == WANTED
    with pytest.raises(InputError, match="Did you mean 'Data'"):
        read(path, sheet="data", **LAYOUT)


def test_a_failed_formula_in_a_workbook_is_named(tmp_path):
    book = openpyxl.Workbook()
    for row in [["x", "t", "u"], [0.5, 0, "#DIV/0!"], [0.5, 1, 2]]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(UserWarning, match="row 2, column u: '#DIV/0!'"):
        assert read(tmp_path / "a.xlsx") == [[0.5, 1, 2]]


def test_limits_hold_for_what_a_spreadsheet_unpacks_to(tmp_path):
    with zipfile.ZipFile(
        tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(257 << 20))
    with zipfile.ZipFile(tmp_path / "big.ods", "w") as archive:
        cell = '<table:table-cell table:number-columns-repeated="16000" office:value="1"/>'
        row = f'<table:table-row table:number-rows-repeated="1000000">{cell}</table:table-row>'
        archive.writestr("content.xml", f"<table:table>{row}</table:table>")
    book = openpyxl.Workbook()
    book.active["XFD1048576"] = 1
    book.save(tmp_path / "far.xlsx")
    (tmp_path / "text.xlsx").write_text("x,t,u")
    for name, message in {
        "big.xlsx": "unpacks",
        "big.ods": "cells",
        "far.xlsx": "cells",
        "text.xlsx": "damaged",
    }.items():
        with pytest.raises(InputError, match=message):
            read(tmp_path / name)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"origin": None}, "--origin"),
        ({"time_unit": "fortnight"}, "unknown unit"),
        ({"origin": "noon"}, "origin 'noon' is not a date"),
        ({"sensors": SENSORS | {"Probe C": "u(x=1)"}}, "no column 'Probe C'"),
        ({"sensors": {"Probe A": "u(z=1)"}}, "'z' is no coordinate"),
        ({"sensors": {"Probe A": "v(x=1)"}}, "must name what is read"),
        ({"sheet": "Data"}, "not a spreadsheet"),
        ({"skip": 99}, "cannot skip"),
    ],
)
def test_mistakes_are_named(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        read(written(tmp_path / "log.csv"), **LAYOUT | change)


def test_a_dataframe_or_a_path_serves_as_the_readings(heat, tmp_path):
    x = torch.rand(20, 2).double()
    y = heat_exact(x, 0.2, 1.2)[:, 0] + 0.02 * torch.randn(20)
    noise = 0.02 + 0.01 * torch.rand(20).double()
    frame = pd.DataFrame(np.c_[y, x.flip(1)], columns=["u", "t", "x"])
    frame.assign(amp=1.2, u_stddev=noise.numpy()).to_csv(tmp_path / "r.csv", index=False)
    wanted = heat.infer(x, y, 1.2, noise=noise).mean
    for arguments in (
        (frame, None),
        (None, frame),
        (frame, frame),
        (frame[["t", "x"]], frame[["u"]]),
    ):
        assert torch.equal(heat.infer(*arguments, 1.2, noise=noise).mean, wanted)
    assert torch.equal(heat.infer(tmp_path / "r.csv").mean, wanted)
    assert torch.equal(
        heat.infer(frame, known={"amp": 1.2}).mean, heat.infer(x, y, 1.2, noise="unknown").mean
    )
    with pytest.raises(InputError, match="also given as known"):
        heat.infer(tmp_path / "r.csv", known=1.0)
