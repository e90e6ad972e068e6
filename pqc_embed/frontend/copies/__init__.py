"""Runs one copy of a model where a vote, a squared cost or several classes hold many.

Given the row, the copies are independent until a few gates join their outputs. `choice` decides
how a QNode makes use of that, by what its device can give:

    votes       One voter stands for all, in a prediction, a gradient, or a cost on the tree device.
    cut         A simulator gives each output's exact state, so the result is the whole circuit's.
    polynomial  A chip gives only counts, so the result is estimated from the runs of one copy.
"""
