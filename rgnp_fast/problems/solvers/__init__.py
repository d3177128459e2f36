"""Reference solutions of the built-in problems. Training never imports them.

Each module has `solve(x [N, D], unknown [Z], known [W]) -> [N, F]` on float64 arrays, and `CASES`,
the number of cases that `rgnp evaluate` draws.
"""
