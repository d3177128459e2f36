import pytest

from rgnp_fast import Problem, ProblemError, solve

PLATE = {"domain": {"x": (0, 2), "y": (0, 1)}, "fields": ["T"], "equations": "laplacian(T) = 0"}


def test_a_name_stands_for_whole_faces_and_for_parts_of_them():
    names = {"cold": "x < 0.001", "hot": "x > 1.999", "end": "x > 1.5"}
    outputs = {
        "flow": "integral(dn(T), hot)",
        "length": "integral(1, end)",
        "level": "mean(T, end)",
        "least": "minimum(T, end)",
    }
    problem = Problem(
        **PLATE,
        boundaries=names,
        outputs=outputs,
        conditions=["T(cold) = 0", "T(end) = 3 * x", "dn(T)(rest) = 0"],
    )
    found = solve(problem, [[0.7, 0.3]], outputs=["T", *outputs], progress=False).value.flatten()
    assert found.tolist() == pytest.approx([2.1, 3, 2, (6 + 5.25) / 2, 4.5], rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"boundaries": {"pad": "x > 3"}}, "selects nothing"),
        ({"outputs": {"there": "T(pad)"}}, "no one point"),
    ],
)
def test_mistakes(keys, message):
    with pytest.raises(ProblemError, match=message):
        Problem(**PLATE | {"boundaries": {"pad": "x > 1"}, "conditions": "T(pad) = 0"} | keys)
