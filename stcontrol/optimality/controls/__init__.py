"""A control is an operator B, which takes its values to a force, and a penalty, their part of J.

Nothing outside this folder asks which operator or which penalty a control has.

`penalty`, `directional`, `barrier`, `few` and `control` work on arrays alone. `operator`
says what a kind of control must offer. The pieces of `cells`, `wall` and `initial` are simplices,
and `steady` and `actuators` spread theirs over those. `feedback` adds what depends on u. `kinds`
builds them for a problem, `joined` puts them side by side, and `forms` states them in UFL.
"""
