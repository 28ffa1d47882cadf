"""Exact restrictions of P1 and DG0 fields to planes and lines, as arrays on every MPI rank."""
