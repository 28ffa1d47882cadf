"""Constraints beside the control's bounds: those on the state, and a budget for the control."""
