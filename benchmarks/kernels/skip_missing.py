"""A pytest plugin for a machine with few packages: a test that needs a missing one is skipped."""

import re

import pytest

_MISSING = re.compile(r"ModuleNotFoundError: No module named '(?!rgnp_fast|benchmarks)(\w+)")


def _skipped(report, path):
    if report.failed and (missing := _MISSING.search(str(report.longrepr))):
        report.outcome, report.longrepr = (
            "skipped",
            (str(path), 0, f"{missing[1]} is not installed"),
        )
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _skipped((yield), collector.path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _skipped((yield), item.path)
