"""The part of J that depends on the state: a list of costs.

`cost` says what each must offer, `tracking` has the paper's and the terminal one, and `objective`
sums them.
"""
