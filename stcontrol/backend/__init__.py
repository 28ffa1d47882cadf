"""The only door to what Firedrake and PETSc do not document. docs/backend.md lists each use.

`numbering` and `labels` read a mesh's tables, `plex` and `hierarchy` build meshes, and `tables`
fills or empties Firedrake's caches. `lean` is the mesh for d = 3, and `pentatope` its cell.
`assembly` and `taping` serve forms. `versions` holds what differs between releases, and `petsc_c`
what petsc4py does not wrap.
"""
