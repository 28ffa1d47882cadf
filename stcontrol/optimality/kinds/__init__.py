"""The kinds of control: `cells`, `wall` and `actuators`. Each is a set of `pieces` with its B.

`grouping` sorts pieces by place or by time, and `mesh_control` joins them to the control formula.
"""
