"""Times, codes and oddities in loggers' files."""

import warnings
from datetime import date, time, timedelta

import numpy as np
import openpyxl
import pytest
from problems import HEAT

from rgnp_fast import InputError, Problem, Readings
from rgnp_fast.cli import main
from rgnp_fast.observations.files import read_cases
from rgnp_fast.problem.problem import pde_of

pytestmark = pytest.mark.filterwarnings("error::rgnp_fast.RgnpWarning")


def read(path, text=None, **layout):
    """The times and the readings."""
    if text is not None:
        path = path / "log.csv"
        path.write_text(text)
    (case,) = read_cases(Readings(path, fixed={"x": 0.5}, **layout), pde_of(Problem(**HEAT)), [])
    return case.x[:, 1].tolist(), case.readings[:, 0].tolist()


def hours(path, cells, origin="first", **layout):
    text = "when;u\n" + "".join(f"{cell};1\n" for cell in cells)
    return read(path, text, time="when", origin=origin, time_unit="h", **layout)[0]


@pytest.mark.parametrize(
    "cells, origin, wanted",
    [
        (["2023-11-14 12:00 GMT+2", "2023-11-14 12:00 UTC+02:00"], "2023-11-14 09:00Z", [1, 1]),
        (["11/14/23 12:00:00 PM GMT-05:30"], "2023-11-14 17:00 UTC", [0.5]),
        (["2023-11-05 01:30 PDT", "2023-11-05 01:30 PST"], "first", [0, 1]),
        (["2023-11-05 01:30 IST", "2023-11-05 03:30 IST"], "2023-11-05 01:00", [0.5, 2.5]),
        (["2024-03-31 01:00+01:00", "2024-03-31 04:00+02:00"], "2024-03-31 04:00", [-2, 0]),
        (["2023-11-14 23:00:00", "2023-11-14 24:00:00", "15.11.2023 24:00"], "first", [0, 1, 25]),
        (["14.00", "14.30", "15.15"], "14.00", [0, 0.5, 1.25]),
        (["14.00.00", "14.30.36"], "13:00", [1, 1.51]),
        (["14.11.2023 14.00", "14.11.2023 14.30"], "14.11.2023 13.30", [0.5, 1]),
        (["14/11/23 23:00", "15/11/23 00:00"], "first", [0, 1]),
        (["-0:30", "0:00", "0:15"], "0:00", [-0.5, 0, 0.25]),
    ],
)
def test_times(tmp_path, cells, origin, wanted):
    assert hours(tmp_path, cells, origin) == pytest.approx(wanted)


def test_what_could_be_read_two_ways_is_asked(tmp_path):
    cells = ["23/11/14 23:00", "23/11/15 00:00"]
    with pytest.raises(InputError, match="--year-first"):
        hours(tmp_path, cells)
    assert hours(tmp_path, cells, year_first=True) == [0, 1]
    assert hours(tmp_path, cells, day_first=True) == [0, 364 * 24 + 1]
    with pytest.raises(InputError, match="zone IST is not known"):
        hours(tmp_path, ["2023-11-05 01:30 IST"], "2023-11-05 01:00 UTC")


@pytest.mark.parametrize("titles", [["Date", "Time"], ["Time", "ms", "Date"]])
@pytest.mark.parametrize("mark", ":.")
def test_a_column_of_milliseconds(tmp_path, titles, mark):
    rows = [("14:05:00", 250), ("14:05:00", 750), ("14:05:01", 0)]
    text = "Time,Date,ms,u\n" + "".join(
        f"{c.replace(':', mark)},2023-11-14,{ms},1\n" for c, ms in rows
    )
    assert read(tmp_path, text, time=titles, origin="first", time_unit="s")[0] == [0, 0.5, 0.75]


def test_a_sheets_clock_left_of_its_date_and_its_durations(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Clock", "Day", "Since  start", "Probe  A"])
    book.active.append([time(23, 30), date(2023, 11, 14), timedelta(minutes=-30), 1])
    book.active.append([time(0, 30), date(2023, 11, 15), timedelta(minutes=30), 2])
    book.save(path := tmp_path / "log.xlsx")
    layout = {"sensors": {"Probe  A": "u"}, "time_unit": "h"}
    with pytest.warns(UserWarning, match="not used"):
        assert read(path, time=["Clock", "Day"], origin="first", **layout) == ([0, 1], [1, 2])
        assert read(path, time="Since  start", origin="0:00", **layout)[0] == [-0.5, 0.5]


@pytest.mark.parametrize("code", [-9999, -7999, -999])
def test_codes_for_no_reading(tmp_path, code):
    text = f"t,u\n0,20.5\n0.5,{code}\n1,21\n"
    with pytest.warns(UserWarning, match=f"line 3.*--missing {code}"):
        assert read(tmp_path, text)[1][1] == code
    assert np.isnan(read(tmp_path, text, missing=[1, code])[1]).tolist() == [False, True, False]
    assert read(tmp_path, f"t,u\n0,{code - 5}\n0.5,{code}\n1,{code + 9}\n")[1][1] == code


def test_the_flag_takes_several_negative_codes(heat_folder, tmp_path, capsys):
    (tmp_path / "r.csv").write_text("x,t,u\n0.5,0.5,0.37\n0.5,0.6,-9999\n0.5,0.7,-7999\n")
    flags = ["--set", "amp=1", "--noise", "0.01", "--missing", "-9999,-7999"]
    assert main(["infer", str(heat_folder), str(tmp_path / "r.csv"), *flags]) == 0
    printed = capsys.readouterr()
    assert "warning" not in printed.err and printed.out.split()[6].startswith("0.20")


@pytest.mark.parametrize(
    "text",
    [
        "t,u\n0,1\n1,2\nEND OF DATA FILE OF DATALOGGER FOR WINDOWS\n",
        "Here it is:\n\n```csv\nt,u\n0,1\n1,2\n```\nThanks, all.\n",
    ],
)
def test_what_stands_around_a_table(tmp_path, text):
    assert read(tmp_path, text) == ([0, 1], [1, 2])


def test_an_infinite_reading_is_missing_and_an_index_is_no_unit(tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        text = "t,T107_C(2),T107_C(1)\n0,INF,0\n0.5,-INF,0\n1,2,0\n"
        values = read(tmp_path, text, sensors={"T107_C(2)": "u"})[1]
    said = " ".join(str(warning.message) for warning in caught)
    assert np.isnan(values[:2]).all() and values[2] == 2 and "'INF'" in said and "units" not in said


def test_a_comment_alone_is_no_table(tmp_path):
    with pytest.raises(InputError, match="there is no table"):
        read(tmp_path, "# exported on Monday\n\n")
