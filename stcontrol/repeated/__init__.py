"""A linear problem with actuators whose data do not change in time, on a cylinder of equal steps.

All slabs are then alike, and the problem is one quadratic program. So the forms are assembled on a
mesh of one slab, and the cells of Q are visited only to hand the result over.
"""
