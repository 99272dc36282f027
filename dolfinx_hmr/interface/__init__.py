"""Locating an interface, and the lifting that removes it. ``auto`` goes the whole way:

1. ``scan``: the peaks of the data's derivative on lines x = const.
2. ``tracks``: the peaks joined into curves, which ``locate`` hands to the user.
3. ``fronts``: a coordinate s across the tracks that run side by side; ``inflow``: along a flow.
4. ``given_profile``, ``solved_profile``: the solution's shape in s, which makes a ``lifting``.
5. ``trial``: how many modes it leaves. The public functions of ``build`` can skip this step.
"""
