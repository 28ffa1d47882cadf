"""What is returned: `solution.Solution`, and the `sets` into which its control sorts the cells.

`planes` and `lines` restrict its `fields` exactly, and give arrays on every MPI rank.
"""
