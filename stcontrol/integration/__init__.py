"""Integrate data that vary within a cell. docs/method.md has the method.

`features` finds where a formula jumps or is narrow, `pieces` cuts simplices there, and `means`
integrates over the pieces. `replacement` puts those means into UFL, and `layers` into a diffusion.
"""
