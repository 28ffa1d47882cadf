"""Solvers and references that share no code with stcontrol."""
