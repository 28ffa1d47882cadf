"""Solutions in files: `storage` saves and loads them in the `layout` of docs/files.md.

`checkpoint` resumes a run whose `identity` matches, and `vtk` writes for ParaView.
"""
