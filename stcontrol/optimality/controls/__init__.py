"""A control is an operator B, which takes its values to a force, and a penalty, their part of J.

Nothing outside this folder asks which operator or which penalty a control has.

`penalty`, `directional`, `barrier`, `active_sets` and `control` work on arrays alone. `operator`
says what a kind of control must offer, `cells`, `wall` and `actuators` are the kinds, and `joined`
puts those of all controlled components side by side.
"""
