"""Reference solutions of the built-in problems. Training never imports them.

Each module has `solve(x [N, D], unknown [Z], known [W]) -> [N, F]` on float64 arrays, and what
`rgnp evaluate` needs: how many `CASES` to draw, the `READINGS` to infer from, the `PAPER`'s errors,
and a `NOTE` to print with them.
"""
