"""The seeded versions of `make fuzz`."""

import pytest
import targets
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import HEAT

from rgnp_fast import Problem, ProblemError

words = st.lists(st.sampled_from([*targets.WORDS, *"xtu012.-\n "]), max_size=6).map(
    lambda w: "".join(w).encode()
)
edits = st.builds(bytes.__add__, st.binary(min_size=9, max_size=9), words)


@settings(max_examples=300)
@given(edits)
def test_an_edited_problem_is_read_or_refused(data):
    targets.problem(data)


@settings(max_examples=500)
@given(
    st.sampled_from(targets.TABLES),
    st.integers(1, 90),
    st.integers(0, 5),
    words | st.binary(max_size=4),
)
def test_an_edited_table_is_read_or_refused(table, start, length, text):
    targets.table(table[:start] + text + table[start + length :])


@settings(max_examples=300)
@given(edits)
def test_an_edited_model_opens_or_is_refused(data):
    targets.model(data)


@pytest.mark.parametrize("name", ["air\0.csv", "air\0.xlsx"])
def test_a_null_in_a_tables_file_name_is_refused(name):
    with pytest.raises(ProblemError, match="table air: expected a file's name"):
        Problem(**HEAT, tables={"air": name})


@settings(max_examples=1500)
@given(st.binary(min_size=4, max_size=4), words | st.binary(max_size=4))
def test_an_edited_mesh_is_read_or_refused(place, text):
    targets.mesh(place + text)
