"""Semismooth Newton on arrays. It imports neither Firedrake nor UFL: `interface` is all it needs.

`iteration.Newton` takes steps, `globalisation.converge` adds `marching` and `descent` to them,
`nesting.climb` finds its start, and `diagnosis.explain` says why it failed.
"""
