"""Built-in problem files, and the classical solvers that only evaluation imports."""
