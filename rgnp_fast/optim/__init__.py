"""The optimiser that `fit` uses, and the schedule of its rate. Both work on any module."""

from .schedule import Schedule
from .soap import SOAP

__all__ = ["SOAP", "Schedule"]
