"""Check the hand-derived optimality system against pyadjoint, on any problem."""

from .report import Check, Report
from .taped import reduced_functional
from .verify import verify

__all__ = ["Check", "Report", "reduced_functional", "verify"]
