"""The only door to what Firedrake and PETSc do not document. docs/backend.md lists each use.

`numbering` and `labels` read a mesh's tables, and `tables` fills or empties Firedrake's caches.
`lean` is the mesh that we build from a rank's `share`, `plex` and `whole` complete it, `hierarchy`
refines it, and `pentatope` is its cell for d = 3.
`assembly` and `taping` serve forms. `versions` holds what differs between releases, and `petsc_c`
what petsc4py does not wrap.
"""
